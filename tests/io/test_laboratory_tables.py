"""Dates, detection limits and qualifiers in tables with one row for each reading."""

from datetime import date, datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vemx import Readings
from vemx.io import readings as arranging
from vemx.io.dates import parse_dates
from vemx.io.numerals import Cell
from vemx.io.times import Times

BOTH = ["times", "below"]
LABORATORY = """well,easting,northing,date,TCE,qualifier
MW1,512000,5403000,2024-01-05,12.5,
MW1,512000,5403000,2025-01-05,30.5,
MW2,512100,5403000,2024-01-05,0.5,U
MW3,512200,5403000,2024-01-05,5.0,<
"""


def table(headings, *rows):
    """A table with semicolons whose rows lie at different places."""
    return f"x;y;{headings}\n" + "".join(f"{i + 5};7;{row}\n" for i, row in enumerate(rows))


@pytest.mark.parallel
def test_a_laboratory_table_by_row_and_over_time(read):
    readings, told = read(LABORATORY, uses=BOTH)
    assert not told and len(read(LABORATORY)[1]) == 2
    assert readings.values.tolist() == [12.5, 30.5, 0.5, 5]
    assert readings.below.tolist() == [False, False, True, True]
    assert readings.times[1] == np.datetime64("2025-01-05")
    history = readings.over_time("2024-01-01")
    assert history.names == history.points.names == ["MW1", "MW2", "MW3"]
    assert history.times.tolist() == [4, 370] and history.noise is None
    np.testing.assert_array_equal(history.values, [[12.5, 0.5, 5], [30.5, np.nan, np.nan]])
    assert history.below.tolist() == [[False, True, True], [False] * 3]
    assert history.date(31.5) == np.datetime64("2024-02-01T12:00")
    assert history.time(["2024-03-01", date(2023, 12, 31)]).tolist() == [60, -1]
    assert readings.over_time(date(2024, 1, 4), "hours").times[0] == 24


def test_a_plain_table_has_neither(read):
    readings, _ = read("x,y,T\n1,2,3\n")
    assert readings.times is None and readings.below is None
    with pytest.raises(ValueError, match="no dates or times"):
        readings.over_time()


@pytest.mark.parametrize(
    ("headings", "fields", "expected"),
    [
        ("date", "05.01.2024", "2024-01-05"),
        ("date", "20240105", "2024-01-05"),
        ("date", "5-Jan-24", "2024-01-05"),
        ("sampled", "Friday, January 5th, 2024", "2024-01-05"),
        ("Datum", "5. M\u00e4rz 2024", "2024-03-05"),
        ("date", "June 2024", "2024-06-01"),
        ("date", "1/25/2024 12:05 AM", "2024-01-25T00:05"),
        ("date", "2024-01-05T01:30:00+02:00", "2024-01-04T23:30"),
        ("date;time", "25/1/2024;2:30 pm", "2024-01-25T14:30"),
        ("date;time;time zone", "2024-01-05;14:30;-0500", "2024-01-05T19:30"),
        ("year;month;day", "2024;1;5", "2024-01-05"),
        ("analysis date;sample date;year", "2024-02-02;2024-01-05;2024", "2024-01-05"),
    ],
)
def test_dates_as_they_are_written(read, headings, fields, expected):
    readings, told = read(table(f"{headings};TCE", f"{fields};3"))
    assert readings.times == [np.datetime64(expected)] and not told


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("01/01/2024", "02/03/2024", 'Line 3.*ambiguous.*date_order="dmy" for 2024-03-02'),
        ("13/01/24", "14/01/24", "Line 2.*ambiguous"),
        ("13/01/2024", "01/13/2024", "Line 3.*another order than '13/01/2024' on line 2"),
        ("2024-01-05", "2023-02-29", "Line 3.*not a date"),
        ("2024-01-05", "", "Line 3.*without a time"),
        ("2024-01-05 10:00Z", "2024-01-05 10:00", "Line 3.*time zone"),
        ("2024-01-05 10:00 EST", "2024-07-05 10:00 EDT", "Line 3.*time zone"),
        ("45296", "45297", "Line 2.*number, not a date"),
    ],
)
def test_doubtful_dates_raise_only_when_they_are_read(read, first, second, message):
    readings, _ = read(table("date;value", f"{first};1", f"{second};2"))
    assert readings.values.tolist() == [1, 2]
    with pytest.raises(ValueError, match=f"table.csv: {message}"):
        _ = readings.times


def test_keywords_settle_the_dates(read):
    text = table("begin;end;value", "02/03/2024;04/05/2024;1")
    with pytest.raises(ValueError, match="'begin', 'end'.*time="):
        _ = read(text)[0].times
    assert read(text, time="end", date_order="mdy")[0].times == [np.datetime64("2024-04-05")]
    roles = ["x", "y", "time", None, "value"]
    assert read(text, columns=roles, date_order="dmy")[0].times == [np.datetime64("2024-03-02")]


def test_numbers_as_times_are_converted_by_their_unit(read):
    readings, _ = read(table("t (h);head", "36,0;1", "12;2"))
    assert readings.times.tolist() == [36, 12]
    assert readings.over_time().times.tolist() == [12, 36]
    assert readings.over_time(6, "day").times.tolist() == [0.25, 1.25]
    for start, message in ((20, "before the start"), ("2024-01-01", "must be a number")):
        with pytest.raises(ValueError, match=message):
            readings.over_time(start)
    with pytest.raises(ValueError, match="'ms' cannot be converted"):
        read(table("time (ms);head", "36;1"))[0].over_time(unit="second")


FORMATS = ["%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d %B %Y %H:%M:%S"]
FORMATS += ["%b %d, %Y %H:%M:%S", "%d.%m.%y %H:%M:%S", "%m-%d-%y %H:%M:%S", "%y/%m/%d %H:%M:%S"]


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.lists(st.datetimes(datetime(1970, 1, 1), datetime(2060, 1, 1)), min_size=1, max_size=4),
    st.sampled_from(FORMATS),
    st.none() | st.integers(-48, 56),
)
def test_a_date_is_read_rightly_or_called_ambiguous(moments, pattern, quarters):
    ahead = timedelta(minutes=15 * (quarters or 0))
    zone = None if quarters is None else timezone(ahead)
    texts = [moment.replace(tzinfo=zone).strftime(pattern + "%z") for moment in moments]
    try:
        found = parse_dates([Cell(text, 1, "date") for text in texts])
    except ValueError as error:
        assert "ambiguous" in str(error) and pattern[2] in "/-" and pattern[1] != "Y"
    else:
        assert found.tolist() == [moment.replace(microsecond=0) - ahead for moment in moments]


@pytest.mark.parametrize(
    ("headings", "fields", "limit"),
    [
        *(("TCE", mark, 0.5) for mark in ("<0.5", "< 0,5", "\u22640.5", "0.5 U", "ND (<0.5)")),
        *(("TCE;MDL", f"{mark};0,5", 0.5) for mark in ("ND", "n.d.", "BDL", "<LOD")),
        ("TCE;detection limit", "<2;0.5", 2),
        ("TCE;Q;RL", ";U;0.5", 0.5),
        ("TCE;Q;RL", "0;U;0.5", 0.5),
        ("TCE;Q;RL", "0.25;UJ;0.5", 0.5),
        ("TCE;detected", "0.5;N", 0.5),
    ],
)
def test_a_reading_below_a_limit_is_that_limit(read, headings, fields, limit):
    readings, told = read(table(headings, fields, "3" + ";" * fields.count(";")), uses=BOTH)
    assert (readings.values.tolist(), readings.below.tolist()) == ([limit, 3], [True, False])
    assert not told


def test_a_limit_that_is_not_given_is_never_zero(read):
    for other, limit, origin in (("<2", 2, "largest limit"), ("4", 3, "least positive")):
        readings, (told,) = read(table("TCE", "ND", other, "3"), uses=BOTH)
        assert readings.values[0] == limit and origin in told and "line 2" in told
    readings, told = read(table("TCE", "ND", "3"), uses=BOTH, detection_limit=0.1)
    assert readings.values.tolist() == [0.1, 3] and not told
    with pytest.raises(ValueError, match="Line 2: 'ND'.*detection_limit="):
        read(table("TCE", "ND", "ND"))


def test_rejecting_and_unknown_qualifiers_are_reported(read):
    text = table("TCE;qualifier", "1;J", "2;R", "3;B", "4;>", "5 J;")
    readings, (unknown, rejected) = read(text)
    assert readings.values.tolist() == [1, 3, 4, 5] and readings.below is None
    assert "'>', 'B'" in unknown and "line 4, 5" in unknown and "line 3" in rejected


@pytest.mark.parametrize(
    ("headings", "fields", "warnings_"),
    [("TCE;TCE_flag;PCE;PCE_flag", "1;U;2;", 0), ("TCE;Q;PCE;Q", "1;U;2;", 1)],
)
def test_each_substance_has_its_own_qualifier(read, headings, fields, warnings_):
    text = table(headings, fields)
    (first, told), (second, _) = (read(text, value=name, uses=BOTH) for name in ("TCE", "PCE"))
    assert first.below.tolist() == [True] and second.below is None and len(told) == warnings_


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [("depth below ground", 1, 2), ("Nd", 1, 2.5), ("Q", 4, 5), ("PCE", "<DL", "ND"), ("RL", 1, 2)],
)
def test_another_quantity_is_no_qualifier(read, heading, first, second):
    text = table(f"TCE;{heading}", f"3;{first}", f"4;{second}")
    readings, told = read(text, value="TCE")
    assert readings.below is None and not told
    with pytest.raises(ValueError, match="could be the value column"):
        read(text)


def test_a_limit_without_sigma_gets_the_least(read):
    readings, (told,) = read(table("TCE;sigma", "<1;", "3;0.2", "9;0.6"), uses=BOTH)
    assert readings.noise.tolist() == [0.2, 0.2, 0.6] and "line 2" in told


@pytest.mark.filterwarnings("ignore:.*repeat a sensor")
@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 4)), min_size=1, max_size=12))
def test_arranging_loses_and_adds_no_reading(visits):
    x, times = np.array(visits, dtype=float).T
    points, values = np.c_[x, x], np.arange(len(x), dtype=float)
    history = Readings(points, values, values + 1, _times=Times(times)).over_time()
    assert np.array_equal(history.values[history.rows], values)
    assert np.array_equal(history.noise[history.rows], values + 1)
    assert np.array_equal(history.times[history.rows[0]], times)
    assert np.array_equal(history.points[history.rows[1]], points)
    assert np.isfinite(history.values).sum() == len(x) and np.all(np.diff(history.times) > 0)


def test_repeats_are_reported_and_a_huge_arrangement_is_refused(read, monkeypatch):
    readings, _ = read(LABORATORY + LABORATORY.splitlines()[1])
    with pytest.warns(UserWarning, match="repeat a sensor and a time, first MW1"):
        readings.over_time("2024-01-01")
    monkeypatch.setattr(arranging, "MAX_ENTRIES", 7)
    with pytest.raises(ValueError, match="2 times at 4 sensors"):
        readings.over_time("2024-01-01")
