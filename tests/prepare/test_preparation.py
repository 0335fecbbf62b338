"""What preparing a table of plots refuses, drops and warns of."""

import geopandas
import numpy as np
import pandas as pd
import pytest

import ppdist
from tests.making import CRS, make_plots, prepared

PLOTS = make_plots()
KNOTS = PLOTS[["x", "y"]][:5].to_numpy()


def spoiled(column, value):
    table = PLOTS.astype({column: object})
    table.loc[17, column] = value
    return table


@pytest.mark.parametrize(
    ("formula", "plots", "options", "cause"),
    [
        ("height ~ elevation", PLOTS, {}, "no column 'elevation' for the formula.*Did you mean 'elev'"),
        ("height ~ elev", PLOTS.drop(columns="y"), {}, "no column 'y' for the coordinates"),
        ("height ~ elev", spoiled("elev", "high"), {}, "row 17: the column 'elev' must hold numbers, but has 'high'"),
        ("height ~ elev", PLOTS.assign(elev=[f"{n} m" for n in range(120)]), {}, "must hold numbers, but has '0 m'"),
        ("height ~ elev", spoiled("height", "<5"), {}, "row 17: the column 'height'"),
        ("height ~ elev", spoiled("x", np.inf), {}, "row 17: the column 'x' is infinite"),
        ("log(height) ~ elev", spoiled("height", 0), {}, "row 17: 'height' is 0, but for log.*above 0"),
        ("sqrt(height) ~ elev", spoiled("height", -1), {}, "row 17: 'height' is -1"),
        ("height ~ log(elev)", spoiled("elev", 0), {}, "row 17: the term 'log\\(elev\\)' is not a finite number"),
        (
            "height ~ elev + soil + feet",
            PLOTS.assign(feet=PLOTS["elev"] / 0.3048),
            {},
            "'feet' is a combination of 'elev'\\.",
        ),
        ("height ~ elev", PLOTS.assign(elev=3.3), {}, "collinear: 'elev' is constant"),
        ("height ~ C(soil)", PLOTS.assign(soil=1), {}, "'soil' needs 2 to"),
        ("height ~ C(soil, Treatment(9))", PLOTS, {}, "9 is not a level of 'soil'"),
        ("height ~ C(soil) + log(soil)", PLOTS, {}, "'soil' is a category"),
        ("y ~ elev", PLOTS, {}, "both the response and a coordinate"),
        ("height ~ Intercept", PLOTS.assign(Intercept=PLOTS["elev"]), {}, "may not be named"),
        ("height ~ elev", pd.concat({"a": PLOTS}, axis=1), {}, "names of 2 levels"),
        ("height ~ elev", PLOTS.assign(height=2.0), {}, "response is constant"),
        ("height ~ elev", PLOTS[:3], {}, "3 plots are too few"),
        ("height ~ elev", PLOTS.assign(elev=np.nan), {}, "no complete row. Values are missing in 'elev'"),
        ("height ~ elev", PLOTS.assign(x=1e5, y=1e5), {}, "one place"),
        ("height ~ elev", PLOTS, {"knots": 500}, "only 120 distinct sites"),
        ("height ~ elev", PLOTS, {"knots": KNOTS[[0, 1, 2, 1]]}, "knots 2 and 4 are at the same place"),
        ("height ~ elev", PLOTS, {"knots": KNOTS + 1e5}, "nearest knot is .* from the plots"),
        ("height ~ elev", PLOTS, {"knots": KNOTS.T}, "shape \\(m, 2\\)"),
        ("height ~ elev", PLOTS, {"knots": "absent.csv"}, "absent.csv does not exist"),
        ("height ~ elev", PLOTS, {"priors": {"beta[soil]": "N(0,1)"}}, "parameters are .*'beta\\[Intercept\\]'"),
        ("height ~ elev", PLOTS, {"crs": "EPSG:999999"}, "not a known CRS"),
        ("height ~ elev", PLOTS, {"crs": "EPSG:4326"}, "must be longitude, then latitude"),
        ("height ~ elev", pd.concat([PLOTS] * 50), {"process": "full"}, "at most 5,000 plots"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named_before_anything_is_written(formula, plots, options, cause, tmp_path, client):
    crs = options.pop("crs", CRS)
    with pytest.raises(ppdist.InputError, match=cause):
        ppdist.fit(ppdist.Model(formula, **options), plots, crs=crs, store=tmp_path / "fit.zarr", client=client)
    assert not list(tmp_path.iterdir())


def test_rows_with_missing_values_are_dropped_with_a_count(plots):
    plots.loc[[3, 4], "elev"] = plots.loc[[4, 9], "x"] = plots.loc[20, "soil"] = np.nan
    with pytest.warns(ppdist.InputWarning, match="dropped 3 of 120 rows, which have missing values in 'x', 'elev'"):
        found = prepared("height ~ scale(elev)", plots)
    expected = prepared("height ~ scale(elev)", plots.drop([3, 4, 9]))
    assert found.dropped == 3 and found.model.designs == expected.model.designs
    np.testing.assert_array_equal(found.parts[0].columns, expected.parts[0].columns)


def test_a_column_of_words_is_a_category(plots):
    design = prepared("height ~ kind", plots.assign(kind=["None", "oak", "fir"] * 40)).model.designs[0]
    assert design.coefficients == ["Intercept", "kind[T.fir]", "kind[T.oak]"]


def test_degrees_without_a_crs_are_pointed_out(plots):
    with pytest.warns(ppdist.InputWarning, match="look like degrees"):
        prepared("height ~ 1", plots.assign(x=plots["x"] / 3e4, y=plots["y"] / 1e5))


def test_a_geodataframes_own_x_and_y_columns_are_not_its_coordinates(plots):
    points = geopandas.points_from_xy(plots["x"], plots["y"])
    frame = geopandas.GeoDataFrame({"y": plots["height"], "x": plots["elev"]}, geometry=points, crs=CRS)
    found = prepared("y ~ x", frame).parts[0]
    expected = prepared("height ~ elev", plots).parts[0]
    np.testing.assert_array_equal(found.least_squares, expected.least_squares)
    np.testing.assert_array_equal(found.sites, expected.sites)


def test_a_longitude_in_the_formula_is_counted_as_at_the_plots(plots):
    model = prepared("height ~ x", plots.assign(x=plots["x"] / 1e4 - 200, y=plots["y"] / 1e5), "EPSG:4326").model
    assert model.coordinate_columns(np.array([[210.0, -150.0], [68, 68]]))["x"] == pytest.approx([-150, -150])
