"""What the target and the tuner that serve each model say of their work."""

import pytest

from ppdist.inference.laplace.design import typical_evaluations
from ppdist.inference.mcmc.tuning.importance import ImportanceTuner
from ppdist.inference.registry import target_of, tuner_of
from tests.making import make_counts, make_plots, make_times, prepared


def target_for(formula, plots, **options):
    ready = prepared(formula, plots, **options)
    return target_of(ready.model, *ready.parts)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"knots": 5}, True),
        ({"knots": 5, "process": "plain"}, True),
        ({"knots": 5, "process": "nearest"}, False),
        ({"process": "full"}, False),
        ({"process": "none"}, False),
        ({"knots": 5, "adaptive": "uniform"}, False),
        ({"knots": 5, "time": "year", "dynamic": True}, False),
    ],
)
def test_which_targets_can_be_spread_over_shards(options, expected):
    plots = make_times() if "time" in options else make_plots(40)
    assert target_for("height ~ elev", plots, **options).is_sum_over_plots == expected


def test_only_an_approximate_marginal_asks_for_checks():
    assert target_for("height ~ elev", make_plots(40), knots=5).marginal.effect_checks == 0
    assert target_for("present ~ elev", make_counts(40), knots=5, family="binomial").marginal.effect_checks > 0


def test_importance_tuning_counts_a_design_only_where_it_makes_one():
    one_block = target_for("height ~ elev", make_plots(40), knots=5)
    no_blocks = target_for("height ~ elev", make_plots(40), knots=5, varying="elev")
    tuners = [tuner_of(one_block), tuner_of(no_blocks)]
    assert all(isinstance(tuner, ImportanceTuner) for tuner in tuners)
    assert tuners[1].cost().tuning - tuners[0].cost().tuning == typical_evaluations(no_blocks)
