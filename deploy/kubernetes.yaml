# A DaskJob whose workers scale from 1 to 200, for the Dask Kubernetes operator. See docs/deployment.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: ppdist
spec:
  job:
    spec:
      # Kubernetes would restart a pod for ever, whatever its exit status. So the script below does the repeating.
      restartPolicy: Never
      securityContext: &user
        runAsNonRoot: true
        runAsUser: 10001
      containers:
        - name: job
          image: &image ppdist:0.1.0  # push the image to your registry, and name it here
          args:
            - bash
            - -c
            - |
              trap 'kill "$child"; wait "$child"; exit 143' TERM
              scheduler=${DASK_SCHEDULER_ADDRESS#*://}
              for attempt in 1 2 3 4 5; do
                # The scheduler's pod may still be starting, so give it ten minutes.
                for look in {1..60}; do
                  timeout 5 bash -c ": </dev/tcp/${scheduler/:/\/}" 2>/dev/null && break
                  echo "Waiting for the scheduler at $scheduler ($look of 60)."
                  sleep 10
                done
                ppdist run /job/job.toml &
                child=$!
                wait "$child"
                status=$?
                # 2 is a mistake in the job or its inputs, which another run would only meet again.
                if [ "$status" -eq 0 ] || [ "$status" -eq 2 ]; then break; fi
                echo "Attempt $attempt of 5 ended with status $status."
              done
              exit "$status"
          env:
            - &address {name: DASK_SCHEDULER_ADDRESS, value: "tls://ppdist-scheduler:8786"}
          envFrom: &credentials
            - secretRef: {name: ppdist-s3, optional: true}  # leave it out where pods have a cloud identity
          resources:
            requests: {cpu: "1", memory: 2Gi}
          volumeMounts:
            - &tls-mount {name: tls, mountPath: /tls, readOnly: true}
            - {name: job, mountPath: /job, readOnly: true}
      volumes:
        - &tls-volume {name: tls, secret: {secretName: ppdist-tls}}
        - {name: job, configMap: {name: ppdist-job}}
  cluster:
    spec:
      worker:
        replicas: 1
        spec:
          securityContext: *user
          containers:
            - name: worker
              image: *image
              # The operator's defaults call dask-worker and dask-scheduler, which Dask no longer has.
              args: [dask, worker, $(DASK_SCHEDULER_ADDRESS), --name, $(DASK_WORKER_NAME), --nthreads, "1",
                     --memory-limit, 2GiB, --no-dashboard,
                     --tls-ca-file, /tls/ca.crt, --tls-cert, /tls/tls.crt, --tls-key, /tls/tls.key]
              env: [*address]
              envFrom: *credentials
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
              volumeMounts: [*tls-mount]
          volumes: [*tls-volume]
      scheduler:
        spec:
          securityContext: *user
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler, --protocol, tls, --port, "8786", --no-dashboard, --dashboard-address, ":8787",
                     --tls-ca-file, /tls/ca.crt, --tls-cert, /tls/tls.crt, --tls-key, /tls/tls.key]
              env:
                # The operator has no certificate, so it asks for the number of workers over HTTP.
                - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
                  value: '["distributed.http.scheduler.api", "distributed.http.health"]'
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources:
                requests: {cpu: "1", memory: 2Gi}
              volumeMounts: [*tls-mount]
          volumes: [*tls-volume]
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: ppdist
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
---
apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: ppdist
spec:
  cluster: ppdist
  minimum: 1
  maximum: 200
---
# The job's pods reach each other. The operator reaches only the scheduler's HTTP port. Nothing else gets in.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ppdist
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: ppdist}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: ppdist}
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
      ports:
        - {port: 8787, protocol: TCP}
