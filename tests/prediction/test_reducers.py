"""The reducers together: their bands follow their layout, and a new one needs only its class and its line."""

from dataclasses import replace

import numpy as np

from ppdist.model.families.quantity import Sample
from ppdist.prediction.outputs import reducers
from ppdist.prediction.outputs.distribution import sampled_block
from ppdist.prediction.outputs.extras import Extras
from ppdist.prediction.outputs.layout import Description

OUTCOMES = Description("a new observation", "outcome", ("oak", "pine", "total"))
DRAWS = np.random.default_rng(0).normal(size=(3, 4, 50))  # float64 draws are sorted in place for their quantiles
OUTSIDE = np.array([0.0, 2, 1, 0])


def reduced(extras):
    reduction = reducers.Reduction(OUTCOMES, extras)
    block = sampled_block(Sample(DRAWS.copy()), extras.quantiles, extras.keep_draws)
    return reduction.layout, reduction(replace(block, outside=OUTSIDE))


def by_name(layout, bands):
    return {variable.name: values for variable, values in layout.split(bands)}


def test_each_variable_holds_what_it_declares():
    variables = by_name(*reduced(Extras(exceed=(0.5,), keep_draws=2, outside=True)))
    assert list(variables) == ["mean", "sd", "q2.5", "q50", "q97.5", "p_above_0.5", "draws", "outside"]
    np.testing.assert_allclose(variables["q50"], np.median(DRAWS, axis=2))
    np.testing.assert_allclose(variables["p_above_0.5"], (DRAWS > 0.5).mean(axis=2))
    np.testing.assert_array_equal(variables["draws"], np.moveaxis(DRAWS[..., [0, 25]], 2, 0))
    np.testing.assert_array_equal(variables["outside"], OUTSIDE)


def test_a_new_output_is_one_class_and_one_line(monkeypatch):
    class RelativeError(reducers.Reducer):
        def variables(self):
            return [self.statistic("cv", "coefficient of variation")]

        def bands(self, block):
            mean, sd = block.distribution.summary()[:2]
            return sd / mean

    monkeypatch.setattr(reducers, "REDUCERS", (*reducers.REDUCERS, RelativeError))
    layout, bands = reduced(Extras())
    assert layout.bands[-3:] == ["cv[oak]", "cv[pine]", "cv[total]"]
    np.testing.assert_allclose(bands[-3:], DRAWS.std(axis=2, ddof=1) / DRAWS.mean(axis=2))


def test_a_bad_derived_outcome_blanks_only_itself_and_a_bad_outcome_its_whole_site():
    layout, bands = reduced(Extras(keep_draws=2, outside=True))
    bands[layout.bands.index("sd[total]"), 0] = np.nan
    bands[layout.bands.index("draws[1,oak]"), 1] = np.inf
    predicted, underived = reducers.blank_undefined(bands, layout, derived_count=1)
    assert predicted.tolist() == [True, False, True, True]
    assert underived.tolist() == [True, False, False, False]
    assert np.isnan(bands[:, 0]).tolist() == ["total" in name for name in layout.bands]
    assert np.isnan(bands[:, 1]).all() and np.isfinite(bands[:, 2:]).all()
