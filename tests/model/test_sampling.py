import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppdist.model.sampling import Sampling


def estimate(sampling, table, members=None):
    design = sampling.at_plots({name: own.to_numpy() for name, own in table.items()}, len(table))
    mean = design.mean(table["y"].to_numpy(), np.ones(len(table)) if members is None else members)
    return mean.value, design.standard_error(mean)


@given(st.integers(0, 1000))
def test_a_domain_of_a_simple_random_sample_has_the_textbook_error(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"y": rng.gamma(1, 5, 30)})
    inside = np.arange(30) < rng.integers(2, 31)
    own = table["y"][inside]
    assert estimate(Sampling(), table, inside) == pytest.approx((own.mean(), own.sem()))


def test_strata_follow_cochran():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.choice([*"xy"], 90), "b": rng.integers(3, size=90)})
    table["y"] = rng.normal(10 * table["b"], 1 + table["b"])
    areas = 100.0 * (1 + table["b"]) + 50 * (table["a"] == "x")
    table["w"] = areas / table.groupby(["a", "b"])["y"].transform("size")
    strata = table.assign(area=areas).groupby(["a", "b"])
    shares = strata["area"].first() / strata["area"].first().sum()
    expected = shares @ strata["y"].mean(), np.linalg.norm(shares * strata["y"].sem())
    assert estimate(Sampling("w", ("a", "b")), table) == pytest.approx(expected)


def test_subplots_count_as_their_clusters():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"c": np.repeat(np.arange(12), 4)})
    table["y"] = rng.normal(size=12)[table["c"]] + rng.normal(0, 0.1, 48)
    means = table.groupby("c")["y"].mean()
    assert estimate(Sampling(cluster="c"), table) == pytest.approx((means.mean(), means.sem()))


def test_a_lone_plot_in_its_stratum_still_adds_variance():
    table = pd.DataFrame({"s": [*"aaab"], "y": [1.0, 1, 1, 9]})
    assert estimate(Sampling(strata=("s",)), table) == pytest.approx((3, 6 / 4))
