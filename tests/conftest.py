import os
from pathlib import Path

import pytest
import scipy.linalg  # noqa: F401  (loads its BLAS, for the limit below)
from hypothesis import settings
from threadpoolctl import threadpool_limits

import ppdist
from ppdist.cluster.clients import connect
from tests.making import CRS, make_layers, make_plots, write_raster

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
threadpool_limits(1)  # the tests run side by side. Child processes keep their threads, and must give the same results.
# Child processes then run the same copy of the package, and share its compiled code.
os.environ["PYTHONPATH"] = os.pathsep.join(
    [str(Path(ppdist.__file__).parents[1]), *os.environ.get("PYTHONPATH", "").split(os.pathsep)]
).rstrip(os.pathsep)


@pytest.hookimpl(tryfirst=True)  # before -m selects by the marks
def pytest_collection_modifyitems(items):
    """Mark the quick tier: the tests in the files and folders of quick.txt, unless they are thorough."""
    folder = Path(__file__).parent
    quick = [folder / name for name in (folder / "quick.txt").read_text().split()]
    assert all(path.exists() for path in quick), "quick.txt names something that is not there"
    for item in items:
        if any(map(item.path.is_relative_to, quick)) and not item.get_closest_marker("thorough"):
            item.add_marker(pytest.mark.quick)


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("PPDIST_DATA"):
        pytest.skip("PPDIST_DATA does not name the folder of real data")
    return Path(os.environ["PPDIST_DATA"])


@pytest.fixture(scope="session")
def client():
    with connect(workers=1) as local:
        yield local


@pytest.fixture
def plots():
    return make_plots()


@pytest.fixture(scope="session")
def posterior(tmp_path_factory, client):
    model = ppdist.Model("height ~ scale(elev) + C(soil)", knots=12)
    store = tmp_path_factory.mktemp("fit") / "fit.zarr"
    return ppdist.fit(model, make_plots(), crs=CRS, store=store, draws=200, client=client)


@pytest.fixture(scope="session")
def rasters(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rasters")
    return [write_raster(folder / f"{name}.tif", layer) for name, layer in make_layers().items()]


@pytest.fixture(scope="session")
def reference_map(posterior, rasters, client):
    return ppdist.predict_raster(posterior, rasters, draws=60, client=client).compute(scheduler="synchronous")
