"""A posterior in another process, and the temporary store behind one that was fitted without `store=`."""

import copy
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import xarray as xr

import ppdist

FITTER = """
import pickle, sys, time
import ppdist
from ppdist.cluster.clients import connect
from tests.making import CRS, make_plots

with connect(workers=1) as client:
    model = ppdist.Model("height ~ scale(elev) + C(soil)", knots=12)
    pickle.dump(ppdist.fit(model, make_plots(), crs=CRS, draws=200, client=client), sys.stdout.buffer)
    sys.stdout.flush()
    time.sleep(600)
"""


def test_a_temporary_fit_outlives_its_process_in_a_pickle_alone(posterior, plots, rasters, client, tmp_path):
    options = {"cwd": Path(__file__).parents[2], "env": os.environ | {"TMPDIR": str(tmp_path)}}
    with subprocess.Popen([sys.executable, "-c", FITTER], stdout=subprocess.PIPE, **options) as process:
        try:
            found = pickle.load(process.stdout)
            assert list(tmp_path.glob("*/fit.zarr"))
        finally:
            process.terminate()
    assert process.returncode == -signal.SIGTERM
    assert not list(tmp_path.iterdir())

    xr.testing.assert_identical(ppdist.open_posterior(found.store).draws, posterior.draws)
    totals = [ppdist.predict_totals(each, rasters, draws=4, client=client) for each in (found, posterior)]
    pd.testing.assert_frame_equal(*totals)
    assert copy.deepcopy(found).store == found.store


def test_the_pickle_of_a_named_store_refers_to_it(posterior):
    assert pickle.loads(pickle.dumps(posterior)).store == posterior.store
