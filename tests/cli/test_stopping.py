"""Ctrl-C and SIGTERM. benchmarks/interrupts.py times them, for every command and at many moments."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest

from ppdist.cli.stopping import INTERRUPTED
from tests.cluster.rig import wait_for
from tests.making import CRS, command

pytestmark = pytest.mark.skipif(os.name != "posix", reason="These signals are POSIX's.")

# The main thread stays in compiled code, as it does while GDAL writes a GeoTIFF, so no Python handler runs.
STUCK = """
import hashlib, sys, tempfile
from ppdist.cli.stopping import stop_on_signals
from ppdist.io.stores import lease
from ppdist.io.files.location import Location

stop_on_signals()
store = Location.of("store")
with lease.hold(store), store.scratch(), tempfile.TemporaryDirectory():
    (store / "tile").write(b"finished")
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1, 4096)
"""


# A child waits on a pipe, as a worker does for its instructions, and complains at once if the pipe closes.
WAITING_CHILD = """
import subprocess, time
from ppdist.cli.stopping import stop_on_signals

stop_on_signals()
child = subprocess.Popen(["sh", "-c", "touch waiting; read line; echo abandoned >&2"], stdin=subprocess.PIPE)
time.sleep(60)
"""


@contextmanager
def started(folder, *arguments):
    """Python as a terminal's foreground job, with `folder/tmp` for its temporary files."""
    (folder / "tmp").mkdir()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=os.environ | {"TMPDIR": str(folder / "tmp")},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    with process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_compiled_code_and_leaves_only_finished_work(tmp_path, number):
    with started(tmp_path, "-c", STUCK) as process:
        wait_for((tmp_path / "store/tile").exists, 60)
        busy = psutil.Process(process.pid).cpu_times().user
        wait_for(lambda: psutil.Process(process.pid).cpu_times().user > busy + 0.1, 60)
        process.send_signal(number)
        assert process.wait(30) == 128 + number
    assert [path.name for path in (tmp_path / "store").iterdir()] == ["tile"]
    assert not list((tmp_path / "tmp").iterdir())


def test_a_child_is_ended_before_it_sees_its_pipe_close(tmp_path):
    with started(tmp_path, "-c", WAITING_CHILD) as process:
        wait_for((tmp_path / "waiting").exists, 60)
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130
        assert process.stderr.read() == f"{INTERRUPTED}\n"


@pytest.mark.parametrize("way", ["Ctrl-C as workers start", pytest.param("SIGTERM", marks=pytest.mark.thorough)])
def test_a_stopped_fit_leaves_no_worker_and_no_temporary_folder(plots, tmp_path, way):
    plots.to_csv(tmp_path / "plots.csv", index=False)
    model = "--formula", "height ~ elev", "--crs", CRS, "--knots", 12
    fit = "fit", tmp_path / "plots.csv", *model, "--out", tmp_path / "fit.zarr"
    with started(tmp_path, "-m", "ppdist", *fit, "--workers", 5, "--draws", 50_000) as process:
        if way == "SIGTERM":
            wait_for((tmp_path / "fit.zarr/progress/chains").exists)
        wait_for(lambda: len(psutil.Process(process.pid).children()) >= 6)
        children = psutil.Process(process.pid).children(recursive=True)
        if way == "SIGTERM":
            process.terminate()
        else:
            os.killpg(process.pid, signal.SIGINT)
        assert process.wait(30) == (143 if way == "SIGTERM" else 130)
        assert not any(child.is_running() for child in children)
        said = process.stderr.read()
    assert said.endswith(f"{INTERRUPTED}\n") and "Traceback" not in said and "Warning" not in said
    assert not list((tmp_path / "tmp").iterdir())
    if way == "SIGTERM":
        assert "beta[elev]" in command(*fit, "--draws", 200, "--workers", 1)


def test_imports_install_no_handler_and_the_commands_load_no_heavy_library():
    script = """
import signal, sys
before = [signal.getsignal(number) for number in signal.valid_signals()]
import ppdist.cli.commands
assert not {"numpy", "dask", "numba", "pandas"} & set(sys.modules)
from ppdist import *
assert before == [signal.getsignal(number) for number in signal.valid_signals()]
assert signal.set_wakeup_fd(-1) == -1
"""
    subprocess.run([sys.executable, "-c", script], check=True)
