"""Record results anew, after a change that is meant to move them: `python -m tests.pinned.record [NAME...]`."""

import sys
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ppdist.cluster.clients import connect
from tests.pinned import cases

RECORD = Path(__file__).with_name("results.npz")


def recorded():
    with np.load(RECORD) as stored:
        return dict(stored)


if __name__ == "__main__":
    names = sys.argv[1:] or cases.NAMES
    kept = {key: values for key, values in recorded().items() if key.split("/")[0] not in names} if sys.argv[1:] else {}
    with threadpool_limits(1), connect(workers=1) as client:
        for name in names:
            print(name, flush=True)
            kept |= {f"{name}/{key}": values for key, values in cases.results(name, client).items()}
    np.savez_compressed(RECORD, **kept)
