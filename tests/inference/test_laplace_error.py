"""`laplace_error` sees an error in any parameter that a fit reports."""

import numpy as np
import pytest

import ppdist
from ppdist.inference.diagnostics import unwrapped
from ppdist.inference.laplace.design import explore
from ppdist.inference.mcmc.tuning.pilot_check import error_against_pilots
from ppdist.inference.registry import target_of
from ppdist.jobs.fitting import laplace
from tests.inference.doubles import StagesInMemory
from tests.making import TWO, make_outcomes, make_plots, make_times, prepared

CASES = {
    "space and time": (make_times(20), {"time": "year", "time_kernel": "gneiting"}, ["time_range", "interaction"]),
    "anisotropic": (make_plots(60), {"anisotropic": True}, ["angle", "tau2"]),
}


@pytest.mark.parametrize("case", CASES)
def test_a_surface_that_is_tilted_along_one_parameter_is_noticed(case, client, monkeypatch):
    """A log density that is off by 0.6 for each SD of a parameter moves the mean of that parameter by 0.6 SDs."""
    plots, options, names = CASES[case]
    measure, calls = laplace.measure_error, []
    monkeypatch.setattr(laplace, "measure_error", lambda *given: calls.append(given) or measure(*given))
    model = ppdist.Model("height ~ 1", knots=5, **options)
    posterior = ppdist.fit(model, plots, method="laplace", chains=1, draws=10, client=client)
    assert posterior.laplace_error < 0.25

    *context, marginal, surface, _, _, seed = calls[0]
    anchors = surface.anchors(500, np.random.default_rng(0))
    reports = list(map(marginal.report, anchors, surface.centres(anchors)))
    for name in names:
        values = np.array([report[name] for report in reports])
        values = unwrapped(values[None])[0] if name == "angle" else np.log(values)
        tilt = 0.6 * (values - values.mean()) / values.std()
        assert measure(*context, marginal, surface, anchors, tilt, seed) == pytest.approx(0.6, abs=0.08), name


def test_short_exact_chains_notice_draws_that_are_off():
    """Tight priors leave this posterior close to its normal, whose draws are then moved by two SDs of a nugget."""
    priors = {"phi": "LogN(-7,0.05)", "K": "IW(40,150,20)", "tau2": "IG(40,40)"}
    ready = prepared(TWO, make_outcomes(60), knots=5, priors=priors)
    design = explore(StagesInMemory(), target_of(ready.model, *ready.parts))
    draws = design.approximation.anchors(500, np.random.default_rng(0))
    assert error_against_pilots(StagesInMemory(), design, draws, 0) < 0.4
    draws[:, -1] += 2 * draws[:, -1].std()
    assert error_against_pilots(StagesInMemory(), design, draws, 0) == pytest.approx(2, abs=0.7)
