"""Files that can be read in more than one way. The rows are made up."""

import io
from argparse import ArgumentParser
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pfengine.cli.data_flags import add_data_arguments, named_data
from pfengine.data import load_data, read_table
from pfengine.data.cells import WarningNote
from pfengine.errors import InputError


def table(header, rows):
    return f"{header},y\n" + "".join(f"{row},{k * k % 7}.5\n" for k, row in enumerate(rows))


def read(text, columns=None, time=None, **form):
    return read_table(text.encode(), "file", **form).to_data(columns, time=time)


def warns(data):
    return any(isinstance(note, WarningNote) for note in data.notes)


def mentions(data, option):
    return any(option in note for note in data.notes)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.datetimes(datetime(2001, 1, 1), datetime(2030, 1, 1)),
    st.sampled_from(["%y.%m.%d", "%y/%m/%d", "%d.%m.%y", "%d/%m/%y", "%m/%d/%y", "%m-%d-%Y"]),
)
def test_a_log_that_passes_midnight_has_the_right_steps_in_any_date_order(start, form):
    times = [start + timedelta(hours=3 * k) for k in range(30)]
    data = read(table("date", [time.strftime(f"{form} %H:%M") for time in times]))
    assert_allclose(data.dt[1:], 1 / 8)
    assert data.times[0] == np.datetime64(start, "m")
    assert not warns(data)


def test_dates_that_are_yearly_or_daily_get_a_warning_and_an_option(tmp_path):
    text = table("date", [f"21.04.{day:02}" for day in range(8, 20)])
    assert warns(read(text)) and mentions(read(text), "year_first=True")
    (path := tmp_path / "log.csv").write_text(text)
    add_data_arguments(parser := ArgumentParser())
    from_flags = named_data(parser.parse_args(["--data", str(path), "--year-first"]))
    for data in (load_data(io.StringIO(text), year_first=True), from_flags):
        assert_array_equal(data.times, np.datetime64("2021-04-08") + np.arange(12))
    with pytest.raises(InputError):
        read(text, year_first=True, day_first=True)


def test_dates_that_may_be_months_with_the_year_first_get_a_warning():
    assert warns(read(table("date", [f"{year}/01/01" for year in range(13, 25)])))
    assert not warns(read(table("date", [f"{day}/01/24" for day in range(13, 25)])))


def test_an_impossible_date_does_not_silently_change_the_date_order():
    assert warns(read(table("date", [f"{day}.02.21" for day in range(10, 31)])))


@pytest.mark.parametrize(
    ("header", "rows", "days"),
    [
        ("Month,Day,Hour", ["2,28,12", "3,1,0", "3,1,6"], [59.5, 60, 60.25]),
        ("Month,Day", ["2,28", "2,29", "3,1"], [59, 60, 61]),
        ("DOY,HR", ["1,18", "2,0", "2,6"], [1.75, 2, 2.25]),
    ],
)
def test_times_with_no_year_are_days_of_the_year(header, rows, days):
    data = read(table(header, rows), time=header.split(","))
    assert_allclose(data.times, days)
    assert data.columns == ("y",)


def test_a_column_is_not_silently_taken_for_the_year():
    assert warns(read(table("a,b,c", ["1,1,1", "1,1,2", "1,1,3"]), time=["a", "b", "c"]))
    with pytest.raises(InputError):
        read(table("hour,minute", ["1,1", "1,2", "1,3"]), time=["hour", "minute"])


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["0 days 00:01:36.472000", "", "1 days 00:00:01"], [96.472, np.nan, 86401]),
        (["00:36:26", "01:00:00", "00:12:00"], [2186, 3600, 720]),
        (["5:47", "1:02:03", "105:00"], [347, 3723, 6300]),
        (["06:13.310", "02:01.435", "--"], [373.31, 121.435, np.nan]),
    ],
)
def test_durations_are_observed_in_seconds(cells, seconds):
    rows = [f"2024-01-0{k},{cell}" for k, cell in enumerate(cells, 1)]
    data = read(table("date,lap", rows), "lap")
    assert_allclose(data.observations.ravel(), seconds)
    assert data.dt.tolist() == [0, 1, 1]


def test_text_among_durations_is_refused():
    text = table("lap", ["5:47.1", "DNF", "5:40.0"])
    with pytest.raises(InputError, match="missing='DNF'"):
        read(text, "lap")
    assert np.isnan(read(text, "lap", missing="DNF").observations[1, 0])


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (["99.00", 1.07, "99.00", 2.3], "99"),
        ([0, 999, 359], "999"),
        ([9999, 9999], "9999"),
        ([-9900, 200, 160000], "-9900"),
        ([-7999.0, -12.5, 30], "-7999"),
        ([20, 99, 99, 85], None),
        ([100, 99, 100], None),
        ([999.9, 1003, 1021], None),
        ([0, 99, 359], None),
    ],
)
def test_codes_for_missing_values_are_noted_if_far_from_the_other_values(values, code):
    data = read(table("x", values), "x", time="none")
    assert mentions(data, f"missing={code!r}") if code else not mentions(data, "missing=")


def test_a_measurement_named_id_is_not_a_label():
    def series(values):
        return read(table("t,Id", [f"{k},{value}" for k, value in enumerate(values)]))

    assert not warns(series([0] * 9 + [492, 685, 770] + [0] * 9))
    assert not warns(series([0.5, 0.7] * 9))
    assert warns(series([1] * 9 + [2] * 9))


@pytest.mark.parametrize("end", ["", "\n"])
@pytest.mark.parametrize("header", ["t", "t,a,b"])
def test_a_footer_with_a_comma_is_no_observation(header, end):
    rows = [",".join([str(k)] * len(header.split(","))) for k in range(4)]
    text = table(header, rows) + "\nMade (c) Some Agency, 2001-2021" + end
    assert len(read(text)) == 4
    assert mentions(read(text, skip=7), "row 7")


@pytest.mark.parametrize(
    ("header", "form"),
    [("Year,DOY,MST", "2018,291,%H%M"), ("date,u,v", "2018-10-18,%H,%M")],
)
def test_the_advised_time_columns_work(header, form):
    times = [datetime(2018, 10, 18) + timedelta(minutes=20 * k) for k in range(12)]
    text, names = table(header, [time.strftime(form) for time in times]), header.split(",")
    with pytest.raises(InputError) as refusal:
        read(text)
    assert f"time={names}" in str(refusal.value)
    assert_array_equal(read(text, time=names).times, np.array(times, "datetime64[us]"))


def test_a_rising_first_column_is_the_time_or_gets_a_note():
    years = 2002 + np.cumsum([0.25, 0.125, 0.5] * 4)
    assert_array_equal(read(table("year.fraction", years)).times, years)
    assert mentions(read(table("x", years)), "time='x'")


@pytest.mark.parametrize("gap", ["", "\n"])
def test_a_repeated_header_continues_the_table_unless_the_times_start_again(gap):
    first = table("Year", [1880, 1881, 1882])
    data = read(first + gap + table("Year", [1883, 1884]) + "Year,y\n")
    assert data.times.tolist() == [1880, 1881, 1882, 1883, 1884]
    assert len(read(first + "\n" + first)) == 3
