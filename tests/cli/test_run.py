import json
import shutil

import pytest
import xarray as xr

from ppdist.io.stores.maps.map_store import MapWriter
from tests.cli.test_commands import invoke
from tests.cluster.trial import JOB
from tests.making import assert_within_sds, stacked

LOCAL = JOB.replace("MAP", "map.zarr") + "\n[cluster]\nworkers = 1\n"


@pytest.fixture
def job(plots, rasters, tmp_path):
    plots.to_csv(tmp_path / "plots.csv", index=False)
    for path in rasters:
        shutil.copy(path, tmp_path)
    (tmp_path / "job.toml").write_text(LOCAL)
    return tmp_path / "job.toml"


def test_a_job_is_planned_interrupted_and_finished(job, reference_map, monkeypatch):
    folder, before = job.parent, set(job.parent.iterdir())
    plan = invoke("run", job, "--dry-run").stdout
    assert "20 tiles of 64 × 64" in plan and "20 to do" in plan
    assert plan.count("Memory per worker") == plan.count("Time estimate") == 2
    assert set(folder.iterdir()) == before

    with monkeypatch.context() as patch:
        finish = MapWriter.put_tile

        def disk_full(writer, number, *rest):
            if number >= 7:
                raise OSError("No space left on device")
            finish(writer, number, *rest)

        patch.setattr(MapWriter, "put_tile", disk_full)
        assert "No space left" in invoke("run", job, "--overwrite", code=1).stderr
    assert invoke("status", folder / "fit.zarr").stdout == "A complete posterior: 800 of 800 draws.\n"
    status = json.loads(invoke("status", folder / "map.zarr", "--json").stdout)
    assert (status["complete"], status["total"], status["job"]) == (False, 20, None) and 0 < status["done"] <= 7
    assert f"{20 - status['done']} to do" in invoke("run", job, "--dry-run").stdout

    written = {path: path.stat().st_mtime_ns for path in folder.glob("*.zarr/progress/*/*")}
    invoke("run", job, "--overwrite")
    assert all(path.stat().st_mtime_ns == time for path, time in written.items())
    assert_within_sds(stacked(xr.open_zarr(folder / "map.zarr")), stacked(reference_map), 1e-5)

    job.write_text(LOCAL.replace("draws = 200", "draws = 300"))
    assert "different posterior" in invoke("run", job, code=2).stderr
    assert "1,200 of 1,200" not in invoke("status", folder / "fit.zarr").stdout


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("knots = 12", "knot = 12", "[model] has the unknown key 'knot'. It takes 'formula', 'auto'"),
        ("[map]", "[maps]", "Did you mean 'map'"),
        ("draws = 60", "draws = '60'", "[map]: draws must be a whole number"),
        ("tile = 64", "tile = true", "tile must be a whole number"),
        ("tile = 64", "tile = 64.0", "tile must be a whole number"),
        ("tile = 64", "quantiles = [0.1, true]", "quantiles must be a list of which each item is a number."),
        ("knots = 12", "priors = {tau2 = 1}", "priors must be a table of which each value is text in quotes."),
        ("knots = 12", "knots = 0", "job.toml: knots must be a whole number of at least 1"),
        ("tile = 64", "overwrite = true", "[map] has the unknown key 'overwrite'"),
        ('out = "fit.zarr"', "", "[fit] needs 'out'"),
        ("fit.zarr", "map.zarr", "the same out"),
        ("knots = 12", "knots = ", "not valid TOML: Invalid value (at line 4"),
        ('"plots.csv"', '"C:\\Users\\plots.csv"', "single quotes"),
        ("soil.tif", "soils.tif", "soils.tif does not exist"),
        ("workers = 1", "type = 'slurm'\njobs = 0\ncores = 1\nmemory = '1G'", "job.toml: jobs must be"),
        ("workers = 1", "type = 'pbs'", "cluster type 'pbs'"),
        ("workers = 1", "workers = 0", "job.toml: workers must be"),
        ("workers = 1", "type = 'slurm'\njobs = 2", "needs 'cores', 'memory'"),
        ("workers = 1", "address = 'tcp://127.0.0.1:1'\ntls = {ca_file = 'a', cert = 'b'}", "must start with tls://"),
        ("workers = 1", "address = 'tls://127.0.0.1:1'\ntls = {ca_file = 'a', cert = 'b'}", "must be a file"),
    ],
)
def test_a_mistake_anywhere_in_the_file_shows_before_the_fit_starts(job, old, new, cause):
    job.write_text(LOCAL.replace(old, new))
    assert cause in invoke("run", job, code=2).stderr
    assert not list(job.parent.glob("*.zarr"))
