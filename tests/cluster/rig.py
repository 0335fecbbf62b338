"""A small cloud on loopback: an S3 server that can be made to fail, and Dask processes that share nothing else."""

import io
import logging
import os
import re
import socket
import subprocess
import sys
import threading
import time
import uuid
from collections import Counter

import s3fs
import trustme
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

_KEY = rb"<Key>.*?</Key>"


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


class S3:
    """`fault(method, path, access key)` may return an HTTP status with which to fail a request.

    A bulk delete that is failed with 200 deletes nothing, and says so only inside its reply, as S3 may.
    """

    def __init__(self):
        self.fault, self.served, self.failed, self._records = None, [], 0, []
        self._moto, self._lock = DomainDispatcherApplication(create_backend_app), threading.Lock()
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._server = make_server("127.0.0.1", 0, self._answer, threaded=True)
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        self.url = f"http://127.0.0.1:{self._server.port}"
        self.files = s3fs.S3FileSystem(endpoint_url=self.url, key="rig", secret="rig", use_listings_cache=False)

    def _answer(self, environ, respond):
        key = re.search(r"Credential=([^/]*)", environ.get("HTTP_AUTHORIZATION", ""))
        request = environ["REQUEST_METHOD"], environ["PATH_INFO"].lstrip("/"), key and key[1]
        length = int(environ.get("CONTENT_LENGTH") or 0)
        body = environ["wsgi.input"].read(length)
        # S3 drops the upload of a client that dies, where moto would keep the part that arrived.
        if status := (400 if len(body) < length else self.fault and self.fault(*request)):
            self.failed += 1
            respond(f"{status} Failed", [("Content-Type", "application/xml")])
            if status == 200:
                errors = (b"<Error>%b<Code>InternalError</Code></Error>" % key for key in re.findall(_KEY, body))
                return [b"<DeleteResult>", *errors, b"</DeleteResult>"]
            code = {400: "IncompleteBody", 403: "AccessDenied", 500: "InternalError", 503: "ServiceUnavailable"}[status]
            return [f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()]
        with self._lock:  # moto's conditional writes are not atomic
            answer = list(self._moto(environ | {"wsgi.input": io.BytesIO(body)}, respond))
            self.served.append(request)
            if request[0] == "PUT" and re.search(r"/progress/(modes|tuning|chains|tiles)/", request[1]):
                self._records.append(request[1])
        return answer

    def environment(self, key):
        """Dummy credentials, and no other source of any."""
        return {
            "AWS_ACCESS_KEY_ID": key,
            "AWS_SECRET_ACCESS_KEY": f"secret-of-{key}",
            "AWS_ENDPOINT_URL": self.url,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_MAX_ATTEMPTS": "1",  # so that it is ppdist that has to try again
            "NO_PROXY": "127.0.0.1",
        }

    def bucket(self, *files):
        name = f"bucket-{uuid.uuid4().hex[:8]}"
        self.files.mkdir(name)
        for file in files:
            self.files.put_file(str(file), f"{name}/{file.name}")
        return name

    def records(self, prefix):
        """How often each record of finished work was written."""
        return Counter(path for path in self._records if path.startswith(prefix))

    def close(self):
        self._server.shutdown()


class Cluster:
    """`dask scheduler` and two `dask worker` processes over TLS, each in a directory of its own."""

    def __init__(self, folder, s3):
        self.folder, self.s3, self.scheduler, self.workers = folder, s3, None, []
        authority = trustme.CA()
        authority.cert_pem.write_to_path(folder / "ca.pem")
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "node.pem")
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            self.port = free.getsockname()[1]
        self.address = f"tls://127.0.0.1:{self.port}"

    def start(self, name, module, *arguments, **variables):
        home = self.folder / f"{name}-{uuid.uuid4().hex[:6]}"
        home.mkdir()
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("AWS_", "FSSPEC_"))}
        environment |= self.s3.environment(f"{name}-key") | variables
        with (home / "log").open("w") as log:
            command = [sys.executable, "-m", module, *map(str, arguments)]
            process = subprocess.Popen(command, cwd=home, env=environment, stdout=log, stderr=log)
        process.log = lambda: (home / "log").read_text(encoding="utf-8")
        return process

    def _dask(self, name, *arguments, **variables):
        tls = "--tls-ca-file", self.folder / "ca.pem", "--tls-cert", self.folder / "node.pem"
        private = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        return self.start(name, "dask", name, *arguments, "--protocol", "tls", *tls, *private, **variables)

    def add_worker(self, **variables):
        self.workers.append(self._dask("worker", self.address, "--nthreads", 1, "--no-nanny", **variables))
        return self.workers[-1]

    def mend(self, workers=2):
        """Start whatever is not running."""
        if self.scheduler is None or self.scheduler.poll() is not None:
            self.close()
            self.scheduler = self._dask("scheduler", "--port", self.port)
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        while len(self.workers) < workers:
            self.add_worker()
        wait_for(lambda: all("Registered to" in worker.log() for worker in self.workers))

    def section(self):
        """For a job file."""
        files = f"ca_file = '{self.folder / 'ca.pem'}', cert = '{self.folder / 'node.pem'}'"
        return f"[cluster]\naddress = '{self.address}'\ntls = {{ {files} }}\n"

    def close(self):
        for process in filter(None, [self.scheduler, *self.workers]):
            kill(process)


def kill(process):
    process.kill()
    process.wait()
