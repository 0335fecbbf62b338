"""50 SIGKILLs at random times: each of 25 jobs on S3 loses one process while fitting, and one while mapping."""

import os
import random
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.harness import conclude, report
from tests.cluster.rig import S3, Cluster, kill, wait_for
from tests.cluster.trial import Trial
from tests.making import make_layers, make_plots, write_raster

JOBS = 25


def strike(trial, stage, pieces, rng, kills):
    """After a random number of finished pieces and a random part of the next, kill one process and repair it."""
    client, cluster, wanted = trial.clients[-1], trial.cluster, rng.randrange(pieces)
    begun = ("PUT", f"{trial.bucket}/{stage}/zarr.json", "client-key")
    wait_for(lambda: begun in trial.s3.served and trial.finished(stage) >= wanted)
    time.sleep(rng.uniform(0, 0.2))
    assert client.poll() is None, "the job ended before the kill"
    victim = rng.choice(["client", "scheduler", "worker"])
    kill({"client": client, "scheduler": cluster.scheduler, "worker": rng.choice(cluster.workers)}[victim])
    kills[f"{victim} while {'fitting' if stage == 'fit.zarr' else 'mapping'}"] += 1
    if victim != "worker":
        client.wait(120)
    cluster.mend()
    if victim != "worker":
        trial.start()


def main(folder, s3, cluster):
    inputs = [folder / "plots.csv", *(write_raster(folder / f"{name}.tif", v) for name, v in make_layers().items())]
    make_plots().to_csv(inputs[0], index=False)
    cluster.mend()
    calm = Trial(cluster, inputs)
    calm.start().wait()
    draws, values = calm.results()
    rng, kills, wrong, redone = random.Random(0), Counter(), 0, []
    for number in range(JOBS):
        trial = Trial(cluster, inputs, out="map.tif" if number % 2 else "map.zarr")
        s3.served.clear()
        trial.start()
        strike(trial, "fit.zarr", calm.finished("fit.zarr") - 3, rng, kills)
        strike(trial, "map.tif.partial.zarr" if number % 2 else "map.zarr", calm.finished("map") - 3, rng, kills)
        assert trial.clients[-1].wait(300) == 0, trial.clients[-1].log()
        assert not any("Traceback" in client.log() for client in trial.clients)
        found = trial.results()
        wrong += not (found[0].identical(draws) and np.array_equal(found[1], values, equal_nan=True))
        redone.append(trial.redone())
        print(f"Job {number + 1}: {wrong} wrong so far, {redone[-1]} pieces redone", flush=True)
    for kind, count in sorted(kills.items()):
        report(f"Kills of the {kind}", count)
    report("Kills", kills.total(), least=50)
    report("Jobs whose draws or map differ in any bit from an undisturbed run", wrong, most=0)
    report(f"Finished pieces that were done again, of {JOBS * calm.finished('')}", sum(redone))
    report("The most in one job", max(redone), most=4)


if __name__ == "__main__":
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with tempfile.TemporaryDirectory() as scratch:
        server = S3()
        processes = Cluster(Path(scratch), server)
        try:
            main(Path(scratch), server, processes)
        finally:
            processes.close()
    conclude()
