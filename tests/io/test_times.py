"""Dates in tables, the steps that they make, the times of a map, and covariates that change with time."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from ppdist import InputError, InputWarning
from ppdist.axes import calendar
from ppdist.axes.clock import Clock
from ppdist.axes.steps import Steps
from ppdist.io.rasters.catalogue import Catalogue
from ppdist.io.rasters.series import Series
from ppdist.io.tables.sources import read_table
from ppdist.io.tables.times import chosen_times, read_times, times_for
from tests.making import write_raster


def times_of(cells):
    return read_times(read_table(pd.DataFrame({"x": 0, "y": 0, "when": cells}), "plots"), "when")


def clock_of(cells, step=None, dynamic=True):
    times, dated = times_of(cells)
    return Clock("when", dynamic, step and Steps.chosen(step)).fitted_to(times, dated=dated)


@given(st.datetimes(datetime.datetime(1000, 1, 1), datetime.datetime(9000, 1, 1)))
def test_a_date_comes_back_from_its_year(moment):
    second = np.datetime64(moment, "s")
    assert calendar.dates_of(calendar.years_of(second)) == second


@pytest.mark.parametrize(
    "cells",
    [
        ["2020-03-04", "2020-03-25", ""],
        ["2020/3/4", "2020/03/25 00:00:00", "NA"],
        ["04/03/2020", "25/03/2020", None],
        ["3/4/2020", "3/25/2020 12:00 AM", None],
        ["4.3.2020", "25. 3. 2020", None],
        ["4 March 2020", "Mar 25th, 2020", None],
        ["04-MAR-2020", "2020-03-25T01:30+01:30", None],
        [20200304, 20200325, np.nan],
        [datetime.date(2020, 3, 4), datetime.datetime(2020, 3, 25), None],
        pd.to_datetime(["2020-03-04 01:00", "2020-03-25 01:00", None]).tz_localize("Europe/Oslo"),
    ],
)
def test_dates_as_people_write_them(cells):
    times, dated = times_of(cells)
    assert dated
    assert calendar.written(times[:2]) == ["2020-03-04", "2020-03-25"]
    assert np.isnan(times[2])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (
            ["04/03/2020", "05/06/2020"],
            "row 0: 'when' is '04/03/2020'. That is ambiguous: it may be March 4 or April 3",
        ),
        (["25/03/2020", "03/25/2020"], "'03/25/2020'. It has the month first, but '25/03/2020' has the day first"),
        (["2020-02-30", "2020-03-01"], "no such date"),
        ([20200301, 20200302, 20200700], "row 2: 'when' is '20200700'. There is no such date"),
        (["2020-003", "2020-200"], "Write dates as"),
        (["2020-01-03", "-2020"], "Write dates as"),
        (["25/03/20", "26/03/20"], "one year of four digits"),
        (["2020-03-01 25:00"], "no such time of day"),
        (["spring", "autumn"], "must hold numbers.*Times are numbers, or dates"),
        (["2020-03-01", "soon"], "row 1: 'when' is 'soon'"),
    ],
)
def test_doubtful_dates_are_refused(cells, message):
    with pytest.raises(InputError, match=message):
        times_of(cells)


@pytest.mark.parametrize(
    ("cells", "step", "text", "steps"),
    [
        ([2000, 2010, 2015], None, "from 2000 to 2015 in 4 steps of 5", [0, 2, 3]),
        ([2000.0, 2000.083, 2000.167, 2000.5], None, "7 steps of 0.0833333", [0, 1, 2, 6]),
        (["2000-11", "2000-12", "2001-02"], None, "from 2000-11 to 2001-02 in 4 steps of 1 month", [0, 1, 3]),
        (["2000-01-31", "2000-02-29", "2000-04-30"], None, "4 steps of 1 month", [0, 1, 3]),
        (["2000-07-15", "2002-07-01", "2006-07-20"], None, "from 2000 to 2006 in 4 steps of 2 years", [0, 1, 3]),
        (["11.2000", "1.2001", "02.2001"], None, "4 steps of 1 month", [0, 2, 3]),
        (["2000.1", "2000.10", "2000.11"], None, "11 steps of 1 month", [0, 9, 10]),
        (
            ["2020-01-01 05:00", "2020-01-01 05:30", "2020-01-01 07:00"],
            "30 minutes",
            "5 steps of 30 minutes",
            [0, 1, 4],
        ),
        (["2000Q4", "2001-Q1"], None, "2 steps of 1 quarter", [0, 1]),
        (["2019-12-25", "2020-01-01", "2020-03-04"], None, "11 steps of 1 week", [0, 1, 10]),
        (["2020-01-01 05:00", "2020-01-01 11:00", "2020-01-02 05:00"], None, "5 steps of 6 hours", [0, 1, 4]),
        (["2000-12-31", "2001-01-01", "2001-09-03", "2003-05-05"], "year", "4 steps of 1 year", [0, 1, 1, 3]),
        ([2000.7, 2001.2, 2001.99], 1, "2 steps of 1", [0, 1, 1]),
    ],
)
def test_the_step_and_the_step_of_each_time_follow_from_the_plots(cells, step, text, steps):
    clock = clock_of(cells, step)
    times = times_of(cells)[0]
    assert text in str(clock)
    assert clock.steps.index(times).tolist() == clock.steps.index(clock.snapped(times)).tolist() == steps


@pytest.mark.parametrize(
    ("cells", "step", "message"),
    [
        (
            ["2000-06-03", "2000-06-04", "2005-07-01"],
            None,
            "most of their steps would be empty. Say how long a step is",
        ),
        ([0, 1, np.pi, 77.77], None, "not evenly spaced"),
        ([2000, 2000], None, "same time"),
        ([2000, 2001], "month", "are numbers, so `step=` must be one too"),
        (["2000-01", "2000-05"], 1, "are dates, so `step=` must be a period"),
        (["2000-01", "2000-05"], "year", "in one step"),
        ([0, 1e6], 1, "limit is 20,000"),
        ([0, 1], "fortnight", "`step=` must be a number above 0, or a period"),
    ],
)
def test_steps_that_cannot_be_used_are_refused(cells, step, message):
    with pytest.raises(InputError, match=message):
        clock_of(cells, step)


def test_the_times_of_a_map():
    clock = clock_of(["2000-11", "2000-12", "2001-02"])
    for given_times, labels in (
        (None, ["2000-11", "2000-12", "2001-01", "2001-02"]),
        ("2001-05-17, 2001-01..2001-02", ["2001-01-01", "2001-02-01", "2001-05-17"]),
        ("2000-12..2001Q1", ["2000-12", "2001-01", "2001-02", "2001-03"]),
        ([datetime.date(2000, 12, 24), np.datetime64("2003-02")], ["2000-12-24", "2003-02-01"]),
        (pd.date_range("2001-01-01", periods=2, freq="MS"), ["2001-01", "2001-02"]),
        (2002, ["2002"]),
    ):
        assert clock.labels(chosen_times(clock, given_times, None)[0]) == labels
    assert clock.labels(chosen_times(clock, None, "2001-02,2000-11")[0]) == ["2001-02", "2000-11"]
    for times, change, message in (
        ("2001-01", "2001-01,2001-02", "either `times=`"),
        (None, "2001-01-02,2001-01-30", "two times, in different steps"),
        ("5", None, "times are numbers, but the plots had dates"),
        ("2002-03..2001,2001", None, "2002-03..2001 holds no step"),
        ("2001-01,", None, "none left empty"),
    ):
        with pytest.raises(InputError, match=message):
            chosen_times(clock, times, change)
    with pytest.warns(InputWarning, match="far from the plots'"), pytest.raises(InputError, match="over 1,000 times"):
        chosen_times(clock, "2001..2500", None)


def test_a_covariate_over_time_in_every_form(tmp_path):
    layers = np.arange(1, 4, dtype="float32")[:, None, None] * np.ones((3, 2, 2), "float32")
    dates = ["2000-12", "2001-01", "2001-03"]
    (tmp_path / "each").mkdir()
    files = [
        write_raster(tmp_path / "each" / f"Rain_{date.replace('-', '_')}.tif", layer)
        for date, layer in zip(dates, layers, strict=True)
    ]
    stack = write_raster(tmp_path / "rain.tif", layers, descriptions=dates)
    coords = {"time": pd.to_datetime(dates) + pd.Timedelta(days=14), "y": [1.0, 0.0], "x": [0.0, 1.0]}
    array = xr.DataArray(layers, coords, name="rain")
    array.to_netcdf(tmp_path / "weather.nc", engine="h5netcdf")
    wanted = times_of(["2000-11-30", "2000-12-01", "2001-01-31", "2001-02-10", "2001-03-31", "2001-04-01"])[0]
    named = [f"rain@{date}={file}" for date, file in zip(dates, files, strict=True)]
    for rasters in (
        tmp_path / "each",
        files[::-1],
        stack,
        f"rain={stack}",
        named,
        array,
        {"rain": array.rename("other")},
        tmp_path / "weather.nc",
    ):
        assert Series.find(Catalogue.of(rasters), "rain").which(wanted).tolist() == [-1, 0, 1, -1, 2, -1]
    assert Series.find(Catalogue.of([*files, write_raster(tmp_path / "each" / "rain.tif", layers[0])]), "rain") is None
    with pytest.raises(InputError, match="two bands have the same time"):
        Series.find(Catalogue.of([*files, named[0]]), "rain")


def test_a_sentinel_among_dates_is_missing():
    with pytest.warns(InputWarning, match="-9999, far below the rest"):
        assert np.isnan(times_of(["2020-03-01", "-9999", "2021-01-01"])[0]).tolist() == [False, True, False]


def test_a_range_of_a_space_time_model_holds_the_plots_own_times():
    clock = clock_of(["2019-07-01", "2020-08-01", "2021-06-01"], dynamic=False)
    assert clock.labels(chosen_times(clock, "2019..2020", None)[0]) == ["2019-07", "2020-08"]
    with pytest.warns(InputWarning, match="only for the plots' own times"):
        assert clock.labels(chosen_times(clock, "2021..2030", None)[0]) == ["2021-06"]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [(["2016Q1", "2016Q2", "2016Q4"], [0, 1, -1]), (["2015-07-20", "2016-07-05", "2017-07-25"], [1, 1, 1])],
)
def test_bands_fill_their_quarter_or_year(labels, expected, tmp_path):
    stack = write_raster(tmp_path / "rain.tif", np.ones((3, 2, 2), "float32"), descriptions=labels)
    series = Series.find(Catalogue.of(stack), "rain")
    assert series.which(times_of(["2016-03-31", "2016-06-11", "2016-09-01"])[0]).tolist() == expected


def test_a_map_takes_the_band_of_its_own_time_within_a_step(tmp_path):
    months = [f"2016-{month}" for month in range(1, 13)]
    stack = write_raster(tmp_path / "rain.tif", np.ones((12, 2, 2), "float32"), descriptions=months)
    series = Series.find(Catalogue.of(stack), "rain")
    clock = clock_of(["2015-07-15", "2016-07-15"])
    assert series.numbers_for(clock, np.array(chosen_times(clock, "2016-07-15", None)[0])).tolist() == [6]
    with pytest.warns(InputWarning, match="several bands in one step, and 2016 takes the first"):
        series.numbers_for(clock, np.array([2016.0]))


def test_a_serial_number_among_dates_is_a_date():
    with pytest.warns(InputWarning, match="row 1: 'when' is 43915, .* serial number for the date 2020-03-25"):
        times, dated = times_of([datetime.date(2020, 3, 4), 43915])
    assert dated
    assert calendar.written(times) == ["2020-03-04", "2020-03-25"]


def test_serial_numbers_alone_stay_numbers_and_are_named():
    with pytest.warns(InputWarning, match="serial numbers for the dates 2020-03-04 to 2020-03-25"):
        times, dated = times_of([43894, 43915])
    assert not dated
    assert times.tolist() == [43894, 43915]


def test_serial_numbers_at_sites_follow_the_plots():
    sites = read_table(pd.DataFrame({"x": 0, "y": 0, "when": [43915, np.nan]}), "sites")
    with pytest.warns(InputWarning, match="serial number for the date 2020-03-25"):
        times = times_for(clock_of(["2020-03-04", "2020-03-25"], dynamic=False), sites)
    assert calendar.written(times[:1]) == ["2020-03-25"]
    assert np.isnan(times[1])
    with pytest.warns(InputWarning, match="used as plain numbers"):
        clock = clock_of([43894, 43915], dynamic=False)
    assert times_for(clock, sites)[0] == 43915
