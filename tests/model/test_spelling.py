"""Levels that are spelt alike, or like a missing value."""

import numpy as np
import pytest

from ppdist import InputWarning
from ppdist.model.formula.levels import positions_of
from tests.making import make_plots, prepared


def plots_with(*labels):
    """Plots of clay and sand, of which the first have these labels instead."""
    soil = np.array(["clay", "sand"] * 20, dtype=object)
    soil[: len(labels)] = labels
    return make_plots(40).assign(soil=soil)


def levels(plots):
    return prepared("height ~ C(soil)", plots, process="none").model.designs[0].levels["soil"]


@pytest.mark.parametrize("slip", ["Clay", "clay.", "cl ay", "cl-ay", "ｃｌａｙ", "cláy"])
def test_a_visible_difference_is_kept_and_named(slip):
    with pytest.warns(InputWarning, match=f"row 0: in 'soil', '{slip}' and 'clay' .* two levels"):
        assert set(levels(plots_with(slip))) == {slip, "clay", "sand"}


def test_classes_and_regions_are_checked_too():
    with pytest.warns(InputWarning, match="'Clay' and 'clay' .* two classes"):
        prepared("soil ~ 1", plots_with(*["Clay"] * 10), family="multinomial", process="none")
    with pytest.warns(InputWarning, match="'Clay' and 'clay' .* two regions"):
        prepared("height ~ 1", plots_with(*["Clay"] * 10), regions="soil", knots=12)


def test_labels_that_look_the_same_are_one_level():
    plots = plots_with("lo\u0308ss fin", "löss fin", "löss fin", "löss\xa0 fin", "clay\u200b")
    assert levels(plots) == ["clay", "löss fin", "sand"]


def test_a_lone_spelling_is_kept_as_it_is():
    assert levels(plots_with("lo\u0308ss")) == ["clay", "lo\u0308ss", "sand"]


def test_marks_that_carry_meaning_pass_without_a_word():
    labels = ["A", "A+", "A-", "Å", "<5", ">5", "1.10", "11.0a", "1.1", "110", "-1", "1", ".5", "5", "-", "?"]
    assert set(levels(plots_with(*labels))) == {*labels, "clay", "sand"}


def test_a_site_finds_the_plots_spelling():
    known = ["AA", "Aa", "clay", "löss"]
    assert positions_of(np.array(["lo\u0308ss", "Aa", "aa", "silt"], dtype=object), known).tolist() == [3, 1, -1, -1]
    design = prepared("height ~ soil", plots_with(), process="none").model.designs[0]
    with pytest.warns(InputWarning, match="In 'soil', 'SAND.' is taken as 'sand'"):
        assert design.matrix({"soil": np.array(["SAND.", "clay"], dtype=object)}, 2).tolist() == [[1, 1], [1, 0]]


def test_na_is_a_level_where_the_format_has_nulls(tmp_path):
    plots = make_plots(40).assign(soil=["EU", "NA", "AS", "AF"] * 10)
    plots.to_parquet(tmp_path / "a.parquet")
    plots.to_csv(tmp_path / "a.csv")
    assert levels(plots) == levels(tmp_path / "a.parquet") == ["AF", "AS", "EU", "NA"]
    with pytest.warns(InputWarning, match="dropped 10 of 40 rows"):
        assert levels(tmp_path / "a.csv") == ["AF", "AS", "EU"]
    with pytest.warns(InputWarning, match="row 0: 'soil' is the text 'N/A', which counts as a class"):
        assert levels(plots_with("N/A")) == ["N/A", "clay", "sand"]
    with pytest.warns(InputWarning, match="dropped 1 of 40 rows"):
        assert levels(plots_with("nan")) == ["clay", "sand"]
