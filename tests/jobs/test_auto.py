"""The search of `auto`: its folds, its verdicts, and what it chooses for plots whose truth is known."""

import shlex

import numpy as np
import pytest
import xarray as xr
from scipy.spatial import KDTree

import ppdist
from ppdist.jobs.choosing import search
from ppdist.jobs.choosing.folds import Folds, patchy_sample
from ppdist.jobs.choosing.trial import BIASED, Trial
from ppdist.jobs.choosing.verdicts import judge
from ppdist.model.auto import responses
from ppdist.model.auto.candidates import OpenModel
from tests.making import CRS, command, make_counts, make_layers, make_survey, write_raster

PLOTS = make_survey(120)
QUICK = {"crs": CRS, "chains": 1, "draws": 50}


def held_out_distances(places, folds):
    return np.concatenate([KDTree(np.delete(places, rows, 0)).query(places[rows])[0] for rows in folds.held])


@pytest.mark.parametrize("spread", [0.01, 1.0], ids=["clustered plots", "scattered plots"])
def test_the_folds_have_the_distances_of_the_map(spread):
    rng = np.random.default_rng(0)
    places = (np.repeat(rng.random((40, 2)), 15, axis=0) + spread * rng.standard_normal((600, 2))) % 1
    distances = KDTree(places).query(rng.random((2000, 2)))[0]
    folds = Folds.matching(places, distances, rng, also_near=False)
    assert sorted(np.concatenate(folds.held)) == list(range(600))
    assert np.median(held_out_distances(places, folds)) == pytest.approx(np.median(distances), rel=0.3)


def test_a_sample_of_a_large_table_keeps_its_short_distances():
    rng = np.random.default_rng(0)
    places = rng.random((30_000, 2))
    sample = places[patchy_sample(places, 3000, rng)]
    gaps = [np.median(KDTree(each).query(each, 2)[0][:, 1]) for each in (sample, places)]
    assert len(sample) == 3000 and gaps[0] == pytest.approx(gaps[1], rel=0.1)


def test_a_tie_goes_to_the_simpler_and_a_biased_or_failed_model_never_wins():
    rng = np.random.default_rng(0)
    base, wobble = 1 + rng.random(400), np.tile([0.2, -0.2], 200)
    failed, biased = Trial(base * np.nan, failure="no"), Trial(base / 2, doubt=BIASED)

    def winner(*trials):
        return judge(trials, np.arange(400), tie=(0.001, 0.005))[0]

    assert winner(failed, biased, Trial(base + 0.004 + wobble), Trial(base)) == 2
    assert winner(failed, biased, Trial(base + 0.05 + wobble), Trial(base)) == 3
    assert winner(failed, failed) is None


@pytest.mark.parametrize(
    ("column", "first", "others"),
    [
        ("stems", "poisson", {"negative_binomial with zeros"}),
        ("volume", "y", {"sqrt(y)", "log(y)", "gamma"}),
        ("biomass", "y", {"sqrt(y) with zeros", "tweedie"}),
        ("cover", "y", {"beta"}),
    ],
)
def test_the_candidates_suit_the_values(column, first, others):
    labels = [each.label for each in responses.for_numbers(PLOTS[column].to_numpy(float), has_exposure=False)]
    assert labels[0] == first and others <= set(labels)


def test_what_the_user_chose_stays_even_if_it_is_the_default():
    given = ppdist.Model("log(volume) ~ elev + poly(area, 2)", auto=True, process="modified", kernel="exponential")
    open_model = OpenModel(given, places=1000)
    (start,) = open_model.by_response([responses.in_family("gaussian", PLOTS["volume"].to_numpy())])
    candidates = [*open_model.by_process(start), *open_model.by_kernel(start), *open_model.by_terms(start, ["elev"])]
    models = list(map(open_model.model, candidates))
    assert {(model.process, model.kernel) for model in models} == {("modified", "exponential")}
    assert all(model.formula.startswith("log(volume) ~ poly(area, 2)") for model in models if "(elev" in model.formula)
    assert len({model.knots for model in models}) > 1
    assert len(open_model.by_kernel(start)) == 1


def test_a_confidential_fit_tries_nothing_that_would_store_plots(client):
    model = ppdist.Model("height ~ elev + area", auto=True, kernel="exponential")
    fit = ppdist.fit(model, PLOTS[:50], confidential=True, method="laplace", client=client, **QUICK)
    assert not fit.choice.trials["candidate"].str.contains("nearest|gp").any()


def test_a_search_that_scores_nothing_says_so(client, monkeypatch):
    monkeypatch.setattr("ppdist.jobs.choosing.trial._scored", lambda *arguments: 1 / 0)
    model = ppdist.Model("height ~ elev", auto=True, process="none")
    with pytest.warns(ppdist.InputWarning, match="could score no candidate.*division by zero"):
        ppdist.fit(model, PLOTS[:50], method="laplace", client=client, **QUICK)


def test_it_finds_zeros_and_a_curve(client):
    plots = make_survey(200)
    rng = np.random.default_rng(1)
    amounts = (5 + 3 * np.cos(2 * plots["elev"]) + rng.normal(0, 0.4, 200)) ** 2
    plots = plots[["x", "y", "elev", "area"]].assign(value=amounts * (rng.random(200) < 0.7))
    fit = ppdist.fit(ppdist.Model("value ~ .", auto=True, process="none"), plots, client=client, **QUICK)
    options = fit.choice.options
    assert options["zeros"] and ("s(elev)" in options["formula"] or "gp(" in options["formula"])
    found = ppdist.predict(fit, plots[:2].assign(elev=[0, np.pi / 2]), quantity="mean")["mean"]
    np.testing.assert_allclose(found, [0.7 * 64, 0.7 * 4], rtol=0.4)


@pytest.mark.parametrize(
    ("response", "families"),
    [("present", {"binomial"}), ("stems", {"poisson", "negative_binomial"}), ("kind", {"multinomial"})],
)
def test_it_serves_presence_counts_and_classes(response, families, client):
    model = ppdist.Model(f"{response} ~ elev", auto=True, knots=5, kernel="exponential")
    fit = ppdist.fit(model, make_counts(80), method="laplace", client=client, **QUICK)
    assert fit.choice.options["family"] in families
    assert np.isfinite(fit.choice.trials["score"]).all()


def test_two_commands_give_a_map_and_the_printed_command_gives_the_same_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rasters").mkdir()
    write_raster("rasters/elev.tif", np.nan_to_num(make_layers()["elev"], nan=500))
    PLOTS[["x", "y", "height"]][:60].to_csv("plots.csv", index=False)
    fit = ["fit", "plots.csv", "--formula", "height ~ .", "--raster", "rasters", "--crs", CRS, "--draws", 50]
    fit += ["--kernel", "exponential", "--chains", 1]
    printed = command(*fit, "--auto", "--out", "fit.zarr", "--workers", 1)
    assert "Chosen by CRPS" in printed and "beside the map's" in printed and "too sparse" not in printed
    command("map", "fit.zarr", "rasters", "--out", "map.tif", "--workers", 1)

    (line,) = (line for line in printed.splitlines() if line.startswith("  ppdist fit"))
    command(*shlex.split(line.replace("fit.zarr", "plain.zarr"))[1:])
    chosen, plain = map(ppdist.open_posterior, ("fit.zarr", "plain.zarr"))
    xr.testing.assert_equal(chosen.draws, plain.draws)
    assert plain.choice is None and "already exists" in command(*fit, "--auto", "--out", "fit.zarr")
    with pytest.warns(ppdist.InputWarning, match="do not repeat that choice"):
        ppdist.validate(chosen, folds=2, draws=50)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "fit.zarr",
        "map.tif",
        "plain.zarr",
        "plots.csv",
        "rasters",
    ]


def test_an_interrupted_search_tries_no_candidate_twice(tmp_path, monkeypatch, client):
    def fitted():
        model = ppdist.Model("height ~ elev + area", auto=True, process="none")
        return ppdist.fit(model, PLOTS, store=tmp_path / "fit.zarr", method="laplace", client=client, **QUICK)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(search, "Choice", interrupt)
        fitted()
    monkeypatch.setattr(search, "try_model", lambda *_: 1 / 0)
    assert set(fitted().choice.trials["step"]) == {"response", "terms"}


def test_a_job_file_chooses_fits_and_maps(tmp_path):
    write_raster(tmp_path / "elev.tif", np.nan_to_num(make_layers()["elev"], nan=500))
    PLOTS[["x", "y", "height"]].to_csv(tmp_path / "plots.csv", index=False)
    (tmp_path / "job.toml").write_text(
        f'[model]\nformula = "height ~ ."\nauto = true\nprocess = "none"\n'
        f'[fit]\nplots = "plots.csv"\ncrs = "{CRS}"\nout = "fit.zarr"\ndraws = 50\n'
        '[map]\nrasters = ["elev.tif"]\nout = "map.tif"\n[cluster]\nworkers = 1\n'
    )
    assert "yet to be chosen" in command("run", tmp_path / "job.toml", "--dry-run")
    assert "Chosen by CRPS" in command("run", tmp_path / "job.toml")
    assert (tmp_path / "map.tif").exists() and "elev" in ppdist.open_posterior(tmp_path / "fit.zarr").choice.options[
        "formula"
    ]


@pytest.mark.parametrize(
    ("plots", "options", "cause"),
    [(PLOTS[:8], {}, "10 places or more"), (PLOTS, {"adaptive": "uniform"}, "too slow to compare")],
)
def test_what_cannot_be_searched_is_refused(plots, options, cause):
    with pytest.raises(ppdist.InputError, match=cause):
        ppdist.fit(ppdist.Model("height ~ elev", auto=True, **options), plots, crs=CRS)
