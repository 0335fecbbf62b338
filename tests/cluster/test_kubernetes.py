"""The script of the Kubernetes job's pod, run by bash with a stand-in for ppdist."""

import os
import socket
import subprocess
from pathlib import Path

import pytest
import yaml

MANIFEST = Path(__file__).parents[2] / "deploy/kubernetes.yaml"


@pytest.mark.parametrize(
    ("statuses", "runs", "final"), [([0], 1, 0), ([2, 0], 1, 2), ([1, 137, 0], 3, 0), ([1] * 9, 5, 1)]
)
def test_only_a_fault_of_the_cluster_is_tried_again(tmp_path, statuses, runs, final):
    pod = next(yaml.safe_load_all(MANIFEST.read_text()))["spec"]["job"]["spec"]
    assert pod["restartPolicy"] == "Never"
    (tmp_path / "statuses").write_text("\n".join(map(str, statuses)))
    (tmp_path / "ppdist").write_text("#!/bin/sh\necho >> runs\nexit $(head -n $(wc -l < runs) statuses | tail -n 1)\n")
    (tmp_path / "ppdist").chmod(0o755)
    with socket.create_server(("127.0.0.1", 0)) as scheduler:
        environment = {
            "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
            "DASK_SCHEDULER_ADDRESS": f"tls://127.0.0.1:{scheduler.getsockname()[1]}",
        }
        result = subprocess.run(pod["containers"][0]["args"], cwd=tmp_path, env=environment, timeout=60)
    assert result.returncode == final
    assert len((tmp_path / "runs").read_text()) == runs
