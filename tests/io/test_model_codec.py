"""The `model` record of format 1 is written as it was released."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pyproj
import pytest

from ppdist.io.stores.model_codec import decode_model, encode_model
from tests.released import archive


@pytest.fixture(scope="module")
def records():
    """The record of each released fit, under the name of its case."""
    records = {}
    with tarfile.open(Path(archive.__file__).with_name("format1.tar.xz")) as released:
        for member in released:
            if member.name.endswith("/fit.zarr/zarr.json"):
                attributes = json.load(released.extractfile(member))["attributes"]
                records[Path(member.name).parts[0]] = attributes["model"]
    return records


@pytest.mark.parametrize("name", archive.cases(1))
def test_decoding_and_encoding_gives_the_same_json(name, records):
    stored = dict(records[name])
    written = encode_model(decode_model(stored, knots=np.empty((2, 0))))
    # PROJ may reword the WKT of a CRS from one version to the next.
    stored_crs = stored.pop("crs")
    written_crs = written.pop("crs")
    assert stored_crs == written_crs or pyproj.CRS(stored_crs) == pyproj.CRS(written_crs)
    assert json.dumps(written, sort_keys=True, indent=1) == json.dumps(stored, sort_keys=True, indent=1)
    assert list(written["priors"]) == list(stored["priors"])
