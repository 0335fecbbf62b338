"""The names under which a map store records its tiles, and what the GeoTIFF writer assumes of rasterio."""

import numpy as np
import pytest
import rasterio.shutil

from ppdist.io.files.location import Location
from ppdist.io.stores.maps.cog.writer import GDAL_ERRORS
from ppdist.io.stores.maps.tile_records import TileCounts, encode_counts, finished_tiles, record_key
from ppdist.io.stores.store import Store
from tests.making import write_raster

COUNTS = TileCounts(
    mapped_pixels=1, undefined_pixels=2, extrapolated_pixels=3, underived_pixels=4, outside_pixels=5, absurd_pixels=6
)


def test_the_stored_keys_of_the_counts():
    assert list(encode_counts(COUNTS).items()) == [
        ("mapped_pixels", 1),
        ("undefined_pixels", 2),
        ("extrapolated_pixels", 3),
        ("underived_pixels", 4),
        ("outside_pixels", 5),
        ("absurd_pixels", 6),
        ("inapplicable_pixels", 0),
    ]
    assert len(encode_counts(COUNTS)) == len(COUNTS), "A new count needs a stored key."


@pytest.mark.parametrize(
    ("counts", "key"),
    [
        (COUNTS, "tiles/7_1_2_3_4_5_6"),
        (COUNTS._replace(inapplicable_pixels=8), "tiles/7_1_2_3_4_5_6_8"),
        (COUNTS._replace(absurd_pixels=0), "tiles/7_1_2_3_4_5"),
        (TileCounts(), "tiles/7_0_0_0_0_0"),
    ],
)
def test_the_name_of_a_record_holds_its_counts(tmp_path, counts, key):
    assert record_key(7, counts) == key
    location = Location.of(tmp_path)
    (location / "progress" / key).write(b"{}")
    assert finished_tiles(Store(location)) == {7: counts}


def test_a_failed_copy_raises_one_of_the_errors_that_the_writer_expects(tmp_path):
    """If this fails, rasterio has changed the class of GDAL's errors, and `GDAL_ERRORS` has to follow."""
    source = write_raster(tmp_path / "plain.tif", np.zeros((4, 4), np.float32))
    with pytest.raises(GDAL_ERRORS):
        rasterio.shutil.copy(source, tmp_path / "no such folder" / "cog.tif", driver="COG")
