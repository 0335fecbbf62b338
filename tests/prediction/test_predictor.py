"""One Gaussian outcome: the exact path against the dense formula, and the tuned path against the exact one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

from ppdist.core.draws import noise
from ppdist.prediction.interpolation.accuracy import ErrorUnits, discrepancy
from ppdist.prediction.interpolation.over_space import Patches
from ppdist.prediction.interpolation.skeleton import SkeletonFinder
from ppdist.prediction.kriging.direct import DirectField
from ppdist.prediction.sites import Pixels, Points, Sites
from tests import oracles
from tests.core.draws.test_noise import normals
from tests.making import (
    NORTH,
    WEST,
    assert_within_sds,
    draws_of,
    make_draws,
    make_plots,
    pixel_sites,
    predictor_of,
    prepared,
)

INVERSES = {
    "height": lambda z: z,
    "log(height)": np.exp,
    "log1p(height)": np.expm1,
    "sqrt(height)": lambda z: z.clip(0) ** 2,
}
ROWS, COLUMNS = np.divmod(np.arange(140 * 260), 260)


def model_for(response="height", process="modified", right_side="1", knots=12):
    plots = make_plots(40 if process == "full" else 120)
    return prepared(
        f"{response} ~ {right_side}", plots, process=process, knots=knots if process in ("plain", "modified") else None
    ).model


def locator(pixel, west=WEST):
    return lambda rows, columns: np.array([west + pixel * columns, NORTH - pixel * rows], dtype=float)


@pytest.mark.parametrize(
    ("process", "response"),
    [*((process, "height") for process in ("none", "plain", "full")), *(("modified", name) for name in INVERSES)],
)
def test_the_exact_path_is_the_dense_formula(process, response):
    model = model_for(response, process, "elev")
    draws = make_draws(model, 50, (1000, 9000), sigma2=0.5, tau2=0.3)
    sites = np.vstack([make_plots(600, seed=5)[["x", "y"]], model.knots.T])
    design = np.column_stack([np.ones(len(sites)), np.linspace(-1, 1, len(sites))])
    keys = np.arange(len(sites), dtype="uint64")
    mean, sd = oracles.field(process, sites, model.knots.T, draws)
    sample = INVERSES[response](
        design @ draws.beta.T
        + mean
        + sd * normals(keys, 50, seed=3, use=noise.NUGGET if process == "none" else noise.PROCESS)
    )
    quantiles = np.quantile(sample, [0.025, 0.5, 0.975], axis=1, method="hazen")
    found = predictor_of(model, draws, seed=3, exact=True).predict(
        Sites(Points(sites.T, keys), design, np.ones(len(keys)))
    )
    np.testing.assert_allclose(
        found, [sample.mean(axis=1), sample.std(axis=1, ddof=1), *quantiles], rtol=1e-5, atol=1e-5
    )


def both_paths(model, draws, locate, design=None):
    design = np.ones((len(ROWS), 1)) if design is None else design
    predictors = (predictor_of(model, draws, exact=exact) for exact in (False, True))
    return [predictor.predict(pixel_sites(ROWS, COLUMNS, locate, design)) for predictor in predictors]


@pytest.mark.parametrize(
    ("options", "ranges", "variances", "pixel"),
    [
        pytest.param({}, (3000, 6000), (4, 1), 20, id="usual"),
        pytest.param({}, (20, 500_000), (4, 1), 20, id="wide phi"),
        pytest.param({}, (4000, 4000), (4, 1), 20, id="one phi"),
        pytest.param({}, (30, 100), (4, 1), 20, id="range of a few pixels"),
        pytest.param({}, (3000, 60_000), (100, 1e-5), 20, id="hardly any nugget"),
        pytest.param({}, (3000, 6000), (4, 1), 1000, id="far beyond the knots"),
        pytest.param({"knots": 1}, (1000, 9000), (4, 1), 20, id="one knot"),
        pytest.param({"knots": 100}, (1000, 9000), (4, 1), 10, id="many knots"),
        pytest.param({"process": "plain"}, (1000, 9000), (50, 0.1), 20, id="plain"),
        pytest.param({"process": "full"}, (1000, 9000), (4, 1), 20, id="full"),
        pytest.param({"response": "log(height)"}, (1000, 9000), (1, 0.5), 20, id="log"),
    ],
)
def test_the_tuned_path_is_within_a_hundredth_of_an_sd(options, ranges, variances, pixel):
    model = model_for(**options)
    draws = make_draws(model, 50, ranges, sigma2=variances[0], tau2=variances[1])
    assert_within_sds(*both_paths(model, draws, locator(pixel)), 0.01)


@pytest.mark.parametrize("level", [0.0, 1e6])
def test_the_tuned_path_keeps_its_digits_with_covariates_in_the_millions(level):
    model = model_for(right_side="y")
    locate = locator(20)
    draws = make_draws(model, 80, (3000, 6000))
    slopes = np.random.default_rng(0).normal(1e-3, 3e-4, 80)
    draws = replace(draws, beta=np.column_stack([level - slopes * NORTH, slopes]))
    design = np.column_stack([np.ones(len(ROWS)), locate(ROWS, COLUMNS)[1]])
    assert_within_sds(*both_paths(model, draws, locate, design), 0.01)


def test_patches_spare_most_pixels_and_give_up_on_a_field_that_is_not_smooth():
    model = model_for()
    draws = draws_of(model, make_draws(model, 5, (3000, 6000))).with_one_noise()
    smooth = DirectField(model, *draws.processes)

    def rough_share(field):
        groups = list(
            Patches([field], ErrorUnits.of(model, draws), KDTree(model.knots.T), 5e-4).cover(
                Pixels(ROWS, COLUMNS, locator(10))
            )
        )
        assert sorted(np.concatenate([members for members, _ in groups])) == list(range(len(ROWS)))
        return sum(len(members) for members, values in groups if values is None) / len(ROWS)

    assert rough_share(smooth) < 0.1
    assert rough_share(lambda sites: smooth(sites) + 0.01 * np.sin(sites.sum(axis=0) / 3)[:, None]) == 1


def test_skeletons_serve_squares_with_knots_from_few_pixels_whatever_the_tile():
    model = model_for(knots=40)
    draws = draws_of(model, make_draws(model, 30, (1000, 9000))).with_one_noise()
    direct = DirectField(model, *draws.processes)
    units = ErrorUnits.of(model, draws)
    evaluated = []

    def counted(points):
        evaluated.append(points.shape[1])
        return direct(points)

    def covered(field, pixels):
        patches = Patches([field], units, KDTree(model.knots.T), 1e-3, SkeletonFinder(model, draws, 1e-3))
        values = np.full((2, 1, len(pixels), len(draws)), np.nan)
        for members, fields in patches.cover(pixels):
            values[:, :, members] = np.nan if fields is None else fields
        return values

    pixels = Pixels(ROWS, COLUMNS, locator(30))
    found = covered(counted, pixels)
    expected = direct(pixels.coordinates)[:, None]
    assert discrepancy(found, expected, units(expected)) < 2e-3
    assert sum(evaluated) < 0.2 * len(pixels)
    corner = (ROWS > 70) & (COLUMNS < 133)
    np.testing.assert_allclose(covered(direct, pixels[corner]), found[:, :, corner], atol=1e-9)
    rough = covered(lambda points: direct(points) + 0.05 * np.sin(points.sum(axis=0) / 3)[:, None], pixels[corner])
    assert np.isnan(rough).all()
