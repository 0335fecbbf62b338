"""Record results anew, after a change that is meant to move them: `python -m tests.pinned.record [NAME...]`."""

import hashlib
import platform
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
from llvmlite import binding
from threadpoolctl import threadpool_limits

from ppdist.cluster.clients import connect
from tests.pinned import cases

RECORD = Path(__file__).with_name("results.npz")


def arithmetic():
    """A digest of what decides the last bit of a result: the processor, and the versions of the numerical libraries."""
    processor = [binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), *platform.libc_ver()]
    libraries = [version(name) for name in ("numpy", "scipy", "numba", "llvmlite", "qdldl", "formulaic", "pyproj")]
    return hashlib.sha256(" ".join(processor + libraries).encode()).hexdigest()[:16]


def recorded(name):
    """One case's results by their names, and the `arithmetic` with which they were computed."""
    with np.load(RECORD) as stored:
        results = {key.removeprefix(f"{name}/"): stored[key] for key in stored if key.startswith(f"{name}/")}
    return results, results.pop("arithmetic").item()


if __name__ == "__main__":
    everything = {}
    with threadpool_limits(1), connect(workers=1) as client:
        for name in cases.NAMES:
            is_wanted = name in (sys.argv[1:] or cases.NAMES)
            results, digest = (cases.results(name, client), arithmetic()) if is_wanted else recorded(name)
            everything |= {f"{name}/{key}": values for key, values in (results | {"arithmetic": digest}).items()}
    np.savez_compressed(RECORD, **everything)
