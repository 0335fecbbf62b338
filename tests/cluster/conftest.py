import pytest
import s3fs

from tests.cluster.rig import S3
from tests.making import make_plots


@pytest.fixture(scope="package")
def server():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        started = S3()
        for name, value in started.environment("test-key").items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        yield started
        started.close()


@pytest.fixture
def s3(server):
    yield server
    server.fault = None


@pytest.fixture(scope="package")
def inputs(rasters, tmp_path_factory):
    plots = tmp_path_factory.mktemp("plots") / "plots.csv"
    make_plots().to_csv(plots, index=False)
    return [plots, *rasters]
