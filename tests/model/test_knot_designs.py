"""Knot designs against their definitions."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from matplotlib.image import imread
from scipy.spatial.distance import cdist, pdist

import ppdist
from ppdist.axes.space import Space
from ppdist.io.tables.sources import read_table
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.knots import greedy
from ppdist.model.knots.placing import Placer
from ppdist.model.knots.request import DESIGNS, KnotRequest
from ppdist.prepare.plots.preparation import placer_for
from tests.making import CRS, command, make_counts, make_plots, prepared

SQUARE = np.random.default_rng(0).uniform(0, 100, (1000, 2))  # the design of Finley et al. (2009), 4.3


def placed(request, sites=SQUARE, effective_range=50.0):
    """The (m, 2) knots that a request such as "grid:144" gives."""
    placer = Placer(Space(None), np.unique(sites, axis=0).T.copy(), Kernel(), lambda: effective_range)
    return placer(KnotRequest.of(request)).T


def missed(knots, sites=SQUARE, phi=0.06):
    """The share of an exponential process's variance that the knots miss, averaged over the sites."""
    cross = np.exp(-phi * cdist(knots, sites))
    return 1 - (cross * np.linalg.solve(np.exp(-phi * cdist(knots, knots)), cross)).sum(axis=0).mean()


def test_each_greedy_knot_is_the_best_candidate():
    candidates = SQUARE[:40]
    sites = SQUARE[20:80]
    chosen = []
    for _ in range(12):
        chosen.append(min({*range(40)} - {*chosen}, key=lambda c: missed(candidates[[*chosen, c]], sites)))
    assert greedy.search(Kernel(), np.log([0.06]), candidates.T.copy(), sites.T.copy(), 12, 0.0).tolist() == chosen


@pytest.mark.parametrize("count", [100, 196, 324])
def test_greedy_knots_miss_less_than_a_grid(count):
    assert missed(placed(f"greedy:{count}")) < missed(placed(f"grid:{count}"))


def test_auto_ends_where_the_gain_falls_below_its_tolerance():
    count = len(placed("auto:0.002"))
    knots = placed("greedy:120")
    before, at, after = (missed(knots[:size]) for size in (count - 1, count, count + 1))
    assert before - at >= 0.002 > at - after


def test_a_grid_is_regular_and_skips_a_lake():
    knots = placed("grid:144")
    assert [len(np.unique(axis.round(6))) for axis in knots.T] == [12, 12]
    knots = placed("grid:144", SQUARE[np.hypot(*(SQUARE - 50).T) > 30])
    assert len(knots) == 144 and np.hypot(*(knots - 50).T).min() > 22
    assert np.ptp(np.diff(np.unique(knots[:, 0].round(6)))) < 1e-5


def test_pairs_and_infill_add_short_distances_to_a_lattice():
    lattice = placed("grid:196")
    step = 100 / 14
    for design, (low, high) in {"pairs": (0.04, 0.2), "infill": (0.49, 0.71)}.items():
        knots = placed(f"{design}:256")
        np.testing.assert_allclose(knots[:196], lattice)
        gaps = cdist(knots[196:], lattice).min(axis=1) / step
        assert len(gaps) == 60 and low < gaps.min() and gaps.max() < high and pdist(knots).min() > 0.04 * step


def test_a_covering_leaves_no_plot_as_far_away_as_k_means_does():
    sites = 100 * (SQUARE / 100) ** 3
    assert (
        cdist(sites, placed("cover:30", sites)).min(axis=1).max()
        < 0.8 * cdist(sites, placed(30, sites)).min(axis=1).max()
    )


@pytest.mark.parametrize("design", DESIGNS)
def test_a_design_depends_on_neither_units_nor_order_and_works_on_a_line_and_the_globe(design):
    plots = make_plots(60)
    request = "auto:0.01" if design == "auto" else f"{design}:10"
    knots = prepared("height ~ elev", plots, knots=request).model.knots
    other = plots.assign(x=plots["x"] / 0.3048, y=plots["y"] / 0.3048)[::-1]
    np.testing.assert_allclose(0.3048 * prepared("height ~ elev", other, knots=request).model.knots, knots, rtol=1e-9)
    assert pdist(prepared("height ~ elev", plots.assign(y=5e6), knots=request).model.knots.T).min() > 1

    east, north = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(plots["x"], plots["y"])
    model = prepared("height ~ elev", plots.assign(x=(east + 344.95) % 360 - 180, y=north), 4326, knots=request).model
    assert model.extent.gap(model.knot_points).max() < 1000 and (design == "auto" or model.knots.shape[1] == 10)


@pytest.mark.parametrize("truth", [8.0, 40.0])
def test_the_first_range_is_near_the_truth(truth):
    root = np.linalg.cholesky(np.exp(-3 * cdist(SQUARE, SQUARE) / truth) + 0.2 * np.eye(1000))
    plots = pd.DataFrame(
        {"x": SQUARE[:, 0], "y": SQUARE[:, 1], "z": root @ np.random.default_rng(1).standard_normal(1000)}
    )
    found = placer_for(ppdist.Model("z ~ 1"), read_table(plots, "plots", ("x", "y"))).effective_range()
    assert truth / 2 < found < 2 * truth


@pytest.mark.parametrize(
    ("knots", "cause"),
    [
        ("gready:20", "no knot design 'gready'.*Did you mean 'greedy'"),
        ("grid:2.5", "whole number"),
        ("grid:9000", "limit"),
        ("auto:200", "tolerance between 0 and 1.*greedy:N"),
        ("greedy:500", "only 120 distinct sites"),
    ],
)
def test_bad_designs_are_named(knots, cause, plots):
    with pytest.raises(ppdist.InputError, match=cause):
        prepared("height ~ 1", plots, knots=knots)


def test_the_command_writes_the_knots_that_a_fit_would_use(tmp_path):
    plots = tmp_path / "plots.csv"
    make_counts().to_csv(plots)
    out = tmp_path / "knots.csv"
    options = "knots", plots, "--formula", "kind ~ elev", "--family", "multinomial", "--knots", "greedy:15"
    assert "15 knots" in command(*options, "--out", out, "--plot", tmp_path / "knots.png")
    expected = prepared("kind ~ elev", plots, family="multinomial", knots="greedy:15").model.knots
    np.testing.assert_allclose(prepared("stems ~ 1", plots, knots=str(out)).model.knots, expected, rtol=1e-14)
    assert imread(tmp_path / "knots.png").std() > 0.05
    assert "already exists" in command(*options, "--out", out, code=2)
    assert "one of the inputs" in command(*options, "--out", plots, "--overwrite", code=2)
    assert "range of 900" in command("knots", plots, "--range", 900, "--knots", "grid:9", "--out", out, "--overwrite")
    assert "--formula" in command("knots", plots, "--out", out, "--overwrite", code=2)
