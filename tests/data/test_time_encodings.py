"""Times come back as they were written, whatever the encoding. The rows are made up."""

import io
import shlex
from argparse import ArgumentParser
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pfengine.cli.data_flags import add_data_arguments, named_data
from pfengine.data import Data, DataWarning, as_data, load_data, read_table
from pfengine.data.weeks import CALENDARS
from pfengine.errors import InputError

seeded = settings(max_examples=40, deadline=None, derandomize=True)
days = st.dates(date(1950, 1, 1), date(2045, 1, 1))


def value(row):
    return (7 * row * row + 3) % 11 + 0.5


def table(header, times):
    return f"{header},y\n" + "".join(f"{time},{value(k)}\n" for k, time in enumerate(times))


def read(text, time=None, where=None, **form):
    return read_table(text.encode(), "file", **form).to_data(time=time, where=where)


def assert_series(data, times):
    assert data.columns == ("y",)
    assert data.observations.ravel().tolist() == [value(k) for k in range(len(times))]
    assert_array_equal(data.times, np.array(times, dtype="datetime64[us]"))


def mmwr_week(day):
    """A week runs from Sunday, and belongs to the year that holds its Wednesday."""
    wednesday = day + timedelta(3 - day.isoweekday() % 7)
    return wednesday.year, (wednesday.timetuple().tm_yday - 1) // 7 + 1


WEEK_OF = {
    "iso": lambda day: day.isocalendar()[:2],
    "mmwr": mmwr_week,
    "january": lambda day: (day.year, (day.timetuple().tm_yday - 1) // 7 + 1),
    "monday": lambda day: (day.year, int(f"{day:%W}")),
    "sunday": lambda day: (day.year, int(f"{day:%U}")),
}
WEEK_FORMS = [
    ("week", "{}{:02}"),
    ("year_week", "{}-{:02}"),
    ("when", "{}-W{:02}"),
    ("when", "{}W{}"),
    ("when", "KW {1}/{0}"),
    ("week", '"{}{:02}.00"'),
    ("YEAR,WEEK", "{},{}"),
    ("Week number,Year", "{1},{0}"),
]


def weeks_from(day, calendar, count):
    first = day - timedelta(day.weekday() if calendar == "iso" else day.isoweekday() % 7)
    return [first + timedelta(weeks=k) for k in range(count)]


@pytest.mark.parametrize("name", CALENDARS)
def test_a_calendar_has_exactly_the_weeks_that_its_days_fall_in(name):
    first_days = {}
    for offset in range(30 * 366):
        day = date(1998, 12, 1) + timedelta(offset)
        first_days.setdefault(WEEK_OF[name](day), day)
    years, weeks = np.mgrid[2000:2028, 0:54].reshape(2, -1)
    expected = [first_days.get(pair) for pair in zip(years, weeks, strict=True)]
    assert CALENDARS[name].starts(years, weeks).tolist() == expected


@settings(seeded, max_examples=100)
@given(days, st.sampled_from(["iso", "mmwr"]), st.integers(4, 120), st.sampled_from(WEEK_FORMS))
def test_weeks_are_seven_days_apart_in_either_calendar(day, calendar, count, form):
    starts = weeks_from(day, calendar, count)
    text = table(form[0], [form[1].format(*WEEK_OF[calendar](start)) for start in starts])
    assert read(text).dt[1:].tolist() == [7] * (count - 1)
    assert_series(read(text, weeks=calendar), starts)


@seeded
@given(st.integers(1960, 2040), st.integers(20, 42), st.integers(36, 120), st.booleans())
def test_seasons_cross_the_new_year(year, first_week, count, as_range):
    starts = weeks_from(date.fromisocalendar(year, first_week, 1), "iso", count)
    rows = []
    for start in starts:
        year, week, _ = start.isocalendar()
        first = year - (week < first_week)
        rows.append(f"{first}/{(first + 1) % 100:02},{week}" if as_range else f"{first},{week}")
    assert_series(read(table("season,week" if as_range else "year,week", rows)), starts)


@seeded
@given(days)
def test_a_week_may_stand_beside_the_year_of_its_date(day):
    dates = [day + timedelta(weeks=k) for k in range(110)]
    text = table("year,weekofyear", [f"{each:%Y,%V}" for each in dates])
    assert_series(read(text, weeks="iso"), weeks_from(day, "iso", 110))


def test_week_53_tells_the_calendars_apart_and_the_name_breaks_a_tie():
    assert read(table("week", [201452, 201453, 201501])).times[0] == np.datetime64("2014-12-21")
    assert read(table("week", [201552, 201553, 201601])).times[0] == np.datetime64("2015-12-21")
    assert read(table("epiweek", [202401, 202402])).times[0] == np.datetime64("2023-12-31")
    with pytest.raises(InputError, match="weeks='mmwr'"):
        read(table("week", [201452, 201453]), weeks="iso")
    with pytest.raises(InputError, match="mmwr"):
        read(table("week", [201452]), weeks="american")


def test_an_absent_week_53_is_a_gap_unless_every_year_has_52():
    text = table("week", [202051, 202052, 202101])
    assert read(text).dt.tolist() == [0, 7, 14]
    assert "weeks='january'" in " ".join(read(text).notes)
    assert read(text, weeks="january").dt.tolist() == [0, 7, 9]


def test_codes_that_could_be_months_or_weeks_name_the_option(tmp_path):
    text = table("period", range(202401, 202405))
    assert read(text).dt.tolist() == [0, 31, 29, 31]
    assert "weeks='iso'" in " ".join(read(text).notes)
    assert by_flags(tmp_path, text, "--weeks iso").dt.tolist() == [0, 7, 7, 7]
    assert read(table("period", [202351, 202352, 202401])).dt.tolist() == [0, 7, 7]


def by_flags(tmp_path, text, flags):
    (tmp_path / "data.csv").write_text(text)
    add_data_arguments(parser := ArgumentParser())
    arguments = ["--data", str(tmp_path / "data.csv"), *shlex.split(flags)]
    return named_data(parser.parse_args(arguments))


DAY_FORMS = [
    ("YEAR,DOY", "%Y,%j"),
    ("year,day", "%Y,%j"),
    ("date", "%Y%j"),
    ("YYYY,MM,DD", "%Y,%m,%d"),
    ("when", "%G-W%V-%u"),
]
MINUTE_FORMS = [
    ("year,doy,hour,minute", "%Y,%j,%H,%M"),
    ("year,doy,hhmm", "%Y,%j,%H%M"),
    ("YY,MM,DD,hh,mm", "%y,%m,%d,%H,%M"),
    ("year,month,day,time", "%Y,%m,%d,%H:%M"),
    ("TIMESTAMP_START", "%Y%m%d%H%M"),
    ("when", "%Y%m%dT%H%M%SZ"),
    ("datetime,clock", "%Y-%m-%d %H:%M,%H:%M"),
]


@settings(seeded, max_examples=120)
@given(days, st.sampled_from(DAY_FORMS + MINUTE_FORMS), st.booleans())
def test_dates_in_parts_come_back_in_either_order(day, form, newest_first):
    step = timedelta(days=9) if form in DAY_FORMS else timedelta(minutes=95)
    times = [datetime(day.year, day.month, day.day) + k * step for k in range(45)]
    header, *rows = table(form[0], [time.strftime(form[1]) for time in times]).splitlines()
    data = read("\n".join([header, *(rows[::-1] if newest_first else rows)]), weeks="iso")
    assert_series(data, times)


def test_the_advice_on_a_year_beside_an_unknown_count_gives_daily_steps(tmp_path):
    text = table("year,jd", ["2020,363", "2020,364", "2020,365", "2020,366", *["2021,1", "2021,2"]])
    with pytest.raises(InputError, match="--time year --time jd"):
        by_flags(tmp_path, text, "")
    assert by_flags(tmp_path, text, "--time year --time jd").dt[1:].tolist() == [1] * 5


@pytest.mark.parametrize(
    ("header", "rows", "steps"),
    [
        ("a,b", ["2023,51", "2023,52", "2024,1"], [7, 7]),
        ("a,b", ["2023,11", "2023,12", "2024,1"], [30, 31]),
        ("a,quarter", ["2023,3", "2023,4", "2024,1"], [92, 92]),
        ("a,week", ["2024,1", "2024,2", "2024,3"], [7, 7]),
    ],
)
def test_named_parts_are_told_by_name_and_then_by_range(header, rows, steps):
    assert read(table(header, rows), time=[1, 2]).dt[1:].tolist() == steps


def test_named_parts_that_make_no_time_are_refused():
    with pytest.raises(InputError, match="time="):
        read(table("date,week", ["2024-01-01,1", "2024-01-08,2"]), time=[1, 2])


DURATION_FORMS = [
    lambda seconds: str(pd.Timedelta(seconds=seconds)),
    lambda seconds: f'"{timedelta(seconds=seconds)}"',
    lambda seconds: pd.Timedelta(seconds=seconds).isoformat(),
    lambda seconds: f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}",
    lambda seconds: f"{seconds // 60}:{seconds % 60:02}.0",
    lambda seconds: f"{seconds // 60} min {seconds % 60} s",
]


@seeded
@given(st.lists(st.integers(1, 200_000), min_size=2, max_size=8), st.sampled_from(DURATION_FORMS))
def test_durations_give_seconds(steps, form):
    seconds = np.cumsum([0, *steps]).tolist()
    index = pd.to_timedelta(seconds, unit="s")
    values = [value(k) for k in range(len(seconds))]
    for data in (
        read(table("since start", map(form, seconds))),
        as_data(pd.Series(values, index)),
        as_data(pd.DataFrame({"y": values, "since start": index})),
        as_data(Data(values, times=index.to_numpy())),
    ):
        assert_allclose(data.dt, [0, *steps])
        assert data.observations.ravel().tolist() == values


def test_times_of_day_pass_midnight_but_a_stray_row_does_not():
    assert read(table("time", ["23:58", "23:59", "00:00", "00:02"])).dt.tolist() == [0, 60, 60, 120]
    with pytest.raises(InputError, match="Row 4"):
        read(table("time", ["10:00", "10:01", "09:00", "09:01"]))


@pytest.mark.parametrize("form", ["10:0{}", "2020-W1{}", "{} days 02:00:00"])
def test_a_first_row_keeps_its_place_whatever_its_value(form):
    text = "when,y\n{},FIRST\n{},2\n{},5\n".format(*map(form.format, range(3)))
    assert_array_equal(read(text.replace("FIRST", "")).observations.ravel(), [np.nan, 2, 5])
    with pytest.raises(InputError, match="Row 2, column 'y'"):
        read(text.replace("FIRST", "about 3"))


def test_a_count_after_the_seconds_is_no_fraction_of_them():
    data = read("time,count\n2015/01/01 01:00:00,2\n2015/01/01 04:00:00,3\n")
    assert (data.observations.ravel().tolist(), data.dt[1]) == ([2, 3], 0.125)


def test_seasons_alone_are_years_and_not_months():
    assert read(table("season", ["2001/02", "2002/03"])).times.tolist() == [2001, 2002]


@pytest.mark.parametrize(
    ("source", "columns"),
    [
        (table("year,doy", ["2001,95", "2002,97", "2003,99"]), ("doy", "y")),
        (table("year,mm", ["2001,5", "2002,7", "2003,9"]), ("mm", "y")),
        (table("sales in week", [201012, 200140, 203350, 200921]), ("sales in week", "y")),
        (table("year,month,day,min,max", ["2001,1,1,3,8", "2001,1,2,4,7"]), ("min", "max", "y")),
        (pd.DataFrame({"lap": pd.to_timedelta([9, 7, 8], "s"), "y": [1, 5, 2]}), ("lap", "y")),
    ],
)
def test_measurements_that_look_like_times_are_observed(source, columns):
    assert (read(source) if isinstance(source, str) else as_data(source)).columns == columns


def test_a_year_made_of_months_from_several_gets_no_times():
    assert read(table("time", ["20180131:2200", "20180131:2300", "20070201:0000"])).times is None


def test_a_plain_count_of_weeks_keeps_its_unit():
    assert read(table("week", [1, 2, 3, 5])).dt.tolist() == [0, 1, 1, 2]


@pytest.mark.parametrize("direction", [1, -1])
def test_unix_times_may_repeat_unless_series_share_them(direction):
    stamps = 1_650_000_000 + np.cumsum([0, 9, 0, 4000, 7, 0, 31, 2, 80, 5, 600, 1])
    rows = table("", stamps).splitlines()[1:]
    data = read("\n".join(rows[::direction]))
    assert_array_equal(data.times, stamps)
    assert data.observations.ravel().tolist() == [value(k) for k in range(12)]
    with pytest.raises(InputError, match="where="):
        read(table("ts", np.repeat(np.unique(stamps), 2)))


def test_ignoring_times_that_fall_gives_a_warning_with_the_way_on():
    text = table("date", ["2022-03-06", "2022-03-05", "2022-03-05", "2022-03-04"])
    with pytest.warns(DataWarning, match="time='date'"):
        assert load_data(io.StringIO(text), time="none").observations[0] == value(0)
    assert read(text, time="date").dt.tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("name", "labels", "hours"),
    [
        ("individual-local-identifier", "AAABBB", [0, 1, 2, 3, 4, 5]),
        ("animal_id", "121212", [0, 1, 2, 3, 4, 5]),
        ("whale", "AAABBB", [0, 1, 2, 900, 901, 902]),
    ],
)
def test_several_subjects_in_time_order_get_a_warning(name, labels, hours, recwarn):
    text = table(f"time,{name}", map("{},{}".format, hours, labels))
    with pytest.warns(DataWarning, match=f"where={{'{name}': '{labels[0]}'}}"):
        load_data(io.StringIO(text))
    assert len(load_data(io.StringIO(text), where={name: labels[0]})) == 3
    assert not recwarn


def test_the_phases_of_one_series_get_no_warning(recwarn):
    assert (
        len(load_data(io.StringIO(table("t,phase", map("{},{}".format, range(6), "AAABBB"))))) == 6
    )
    assert not recwarn


@pytest.mark.parametrize("time", [None, ["Date", "Time"]])
@pytest.mark.parametrize("minute", [0, 30])
@pytest.mark.parametrize(
    ("header", "form"), [("Date,Time", "%d/%m/%Y,%H.%M.%S"), ("Time,Date", "%H.%M.%S,%d.%m.%Y")]
)
def test_a_dotted_time_of_day_is_read_beside_a_date(header, form, minute, time):
    times = [datetime(2004, 3, 13, 18, minute) + timedelta(hours=k) for k in range(60)]
    assert_series(read(table(header, [it.strftime(form) for it in times]), time), times)


def test_a_second_column_of_dotted_dates_is_no_time_of_day():
    times = [datetime(2004, 3, day) for day in range(13, 23)]
    rows = [it.strftime("%Y-%m-%d,%d.%m.%y") for it in times]
    assert_series(read(table("date,reported", rows)), times)


@pytest.mark.parametrize(("rows_each", "offered"), [(3, False), (10, True)])
def test_a_column_with_few_rows_for_each_value_is_not_offered_as_a_label(rows_each, offered):
    rows = [f"2004-03-{13 + day},k{label}" for label in range(40) for day in range(rows_each)]
    with pytest.raises(InputError) as refusal:
        read(table("date,final", rows))
    assert ("where={'final'" in str(refusal.value)) == offered
