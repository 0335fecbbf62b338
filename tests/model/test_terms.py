"""A new kind of term takes one class and one entry in the register."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import ppdist
from ppdist.io.posterior import stored_fit
from ppdist.io.stores.model_codec import decode_model, encode_model
from ppdist.model.terms.registry import TERM_KINDS
from ppdist.model.terms.term import Term
from tests.making import CRS, make_counts, make_plots, prepared, write_raster


@dataclass(frozen=True)
class Hinge(Term):
    """`hinge(x, at=0.5)` is max(x - c, 0), where c is that quantile of x at the plots."""

    corner: float

    @classmethod
    def learn(cls, written, levels, data, rows):
        (column,) = written.factors.values()
        corner = float(np.quantile(data[column.name], written.options.get("at", 0.5)))
        return cls(written, [written.text], corner)

    def block(self, data, rows):
        (values,) = data.values()
        return np.maximum(values - self.corner, 0)[:, None]

    @property
    def default_prior(self):
        return "N(0,4)"

    def record(self):
        return {"corner": self.corner}

    @classmethod
    def restore(cls, written, levels, record):
        return cls(written, [written.text], record["corner"])


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(TERM_KINDS, "hinge", Hinge)


def test_a_new_term_is_fitted_stored_reopened_and_mapped(client, tmp_path):
    plots = make_plots(80)
    corner = plots["elev"].quantile(0.25)
    plots["height"] += 0.2 * np.maximum(plots["elev"] - corner, 0)
    options = {"crs": CRS, "method": "laplace", "chains": 1, "draws": 100, "client": client}
    model = ppdist.Model("height ~ hinge(elev, at=0.25) + C(soil)", knots=6)
    ppdist.fit(model, plots, store=tmp_path / "fit.zarr", **options)
    reopened = ppdist.open_posterior(tmp_path / "fit.zarr")
    assert stored_fit(reopened).attributes["model"]["outcomes"][0]["terms"] == [{"corner": pytest.approx(corner)}]

    # The same column and prior, written out as a fixed effect.
    written_out = ppdist.Model("height ~ C(soil) + above", knots=6, priors={"beta[above]": "N(0,4)"})
    expected = ppdist.fit(written_out, plots.assign(above=np.maximum(plots["elev"] - corner, 0)), **options)
    np.testing.assert_allclose(reopened.draws["beta"], expected.draws["beta"], rtol=1e-4)

    # These sites have another quantile, so they show that the corner is frozen.
    layers = {"elev": np.array([[300.0, 600.0, 700.0]]), "soil": np.array([[1, 2, 3]], "uint8")}
    rasters = [write_raster(tmp_path / f"{name}.tif", values) for name, values in layers.items()]
    mapped = ppdist.predict_raster(reopened, rasters, client=client).compute(scheduler="synchronous")
    sites = pd.DataFrame({"x": mapped["x"], "y": float(mapped["y"][0]), "elev": layers["elev"][0], "soil": [1, 2, 3]})
    means = ppdist.predict(expected, sites.assign(above=np.maximum(sites["elev"] - corner, 0)))["mean"]
    np.testing.assert_allclose(ppdist.predict(reopened, sites)["mean"], means, rtol=1e-4)
    np.testing.assert_allclose(mapped["mean"][0], means, atol=1.0)


def test_blocks_follow_the_fixed_effects_and_bring_their_own_priors():
    plots = make_plots(40).rename(columns={"elev": "elev m"})
    formula = "height ~ hinge(`elev m`) + x + hinge(y)"
    model = prepared(formula, plots, process="none", priors={"beta[hinge(y)]": "N(1,2)"}).model
    assert model.designs[0].formula.covariates == ["x", "elev m", "y"]
    assert [(name, model.priors[name]) for name in model.coefficient_names] == [
        ("beta[Intercept]", "flat"),
        ("beta[x]", "flat"),
        ("beta[hinge(`elev m`)]", "N(0,4)"),
        ("beta[hinge(y)]", "N(1,2)"),
    ]
    assert decode_model(json.loads(json.dumps(encode_model(model))), model.knots).designs == model.designs


def test_a_new_term_can_be_the_only_one_and_serves_every_class():
    model = prepared("kind ~ 0 + hinge(elev)", make_counts(60), family="multinomial", process="none").model
    assert [model.priors[name] for name in model.coefficient_names] == ["N(0,4)"] * len(model.loading.classes)


def test_a_terms_options_enter_the_digest():
    formulas = [f"height ~ hinge(elev, at={at})" for at in (0.3, 0.6)]
    assert len({prepared(formula, make_plots(40), process="none").inputs["formula"] for formula in formulas}) == 2


@pytest.mark.parametrize(
    "term", ["hinge(elev):x", "log(hinge(elev))", "hinge(elev, at=open(1))", "hinge(3)", "other(elev)"]
)
def test_a_term_is_one_call_of_a_registered_kind(term):
    with pytest.raises(ppdist.InputError, match="cannot use"):
        ppdist.Model(f"height ~ {term}")


def test_fixed_effects_and_offsets_share_one_record():
    model = prepared("height ~ scale(elev) + offset(center(soil) / 2)", make_plots(40), process="none").model
    record = json.loads(json.dumps(encode_model(model)))
    (outcome,) = record["outcomes"]
    assert list(outcome) == ["formula", "levels", "ranges", "learned", "coefficients", "family"]
    assert list(outcome["learned"]) == ["scale(elev)", "offset(center(soil) / 2)/0"]
    assert decode_model(record, model.knots).designs == model.designs
