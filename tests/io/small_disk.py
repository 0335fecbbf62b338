"""Map to a GeoTIFF on a real disk that is too small, at many sizes: `python -m tests.io.small_disk FOLDER POINTS`.

It mounts a tmpfs, so it is run in a mount namespace of its own. FOLDER holds `fit.zarr`, `elev.tif` and `soil.tif`.
What it sees goes to `FOLDER/seen.json`.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import rasterio
from typer.testing import CliRunner

from ppdist.cli.commands import app
from ppdist.cluster.clients import connect

PAGE, ROOMY = 4096, 2**28


def resize(disk, size):
    subprocess.run(["mount", "-o", f"remount,size={size}", disk], check=True)


def run_map(out):
    arguments = ["map", "fit.zarr", "elev.tif", "soil.tif", "--draws", "10", "--tile", "256", "--out", str(out)]
    result = CliRunner().invoke(app, arguments)
    return result.exit_code, result.output if result.exit_code in (0, 2) or "Error" in result.output else repr(result)


def content(tiff):
    """Its pixels, and those of its first overview."""
    with rasterio.open(tiff) as full, rasterio.open(tiff, overview_level=0) as overview:
        return full.read().tobytes() + overview.read().tobytes()


class Watch:
    """Notes each record of a finished tile as it is put in place, by an audit hook."""

    def __init__(self):
        self.tiles = []
        sys.addaudithook(self._heard)

    def _heard(self, event, arguments):
        if event == "os.rename" and Path(os.fsdecode(arguments[1])).parent.name == "tiles":
            self.tiles.append(Path(arguments[1]).name)


def trial(disk, pages, watch):
    """Run the map on an empty disk of this size, and again with room."""
    for entry in disk.iterdir():
        shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
    resize(disk, pages * PAGE)
    watch.tiles.clear()
    status, said = run_map(disk / "map.tif")
    finished = list(watch.tiles)
    seen = {"pages": pages, "status": status, "said": said, "finished": len(finished)}
    seen["placed"] = (disk / "map.tif").exists()
    resize(disk, ROOMY)
    seen["rerun"] = run_map(disk / "map.tif")[0]
    seen["redone"] = len(set(finished) & set(watch.tiles[len(finished) :]))
    seen["same"] = content(disk / "map.tif") == content("undisturbed.tif")
    seen["left"] = sorted(entry.name for entry in disk.iterdir())
    return seen


def main(folder, points):
    os.chdir(folder)
    disk = Path(folder) / "disk"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", disk], check=True)
    watch = Watch()
    with connect(workers=1):
        run_map("undisturbed.tif")
        tiles = len(watch.tiles)
        # Bisection finds the smallest disk that will do. Its failures crowd towards the file's very last bytes.
        seen, too_few, enough = [], 1, 16 * Path("undisturbed.tif").stat().st_size // PAGE
        while enough - too_few > 1:
            seen.append(trial(disk, (too_few + enough) // 2, watch))
            if seen[-1]["status"]:
                too_few = seen[-1]["pages"]
            else:
                enough = seen[-1]["pages"]
        seen += [trial(disk, round(pages), watch) for pages in np.linspace(1, too_few, points)]
    Path("seen.json").write_text(json.dumps({"tiles": tiles, "trials": seen}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
