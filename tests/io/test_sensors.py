import csv
import io
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vemx import Readings, read_sensors
from vemx.io import sensors, tables

POINTS, VALUES = [[0.5, 0.25], [1.5, -2.0]], [3.5, 0.004]
ROWS = "0.5,0.25,3.5\n1.5,-2,4e-3\n"


@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        "Easting (m),Northing [metres],Lead (mg/L)\n" + ROWS,
        "Survey of 2024\nx and y in metres\n\nx_m,y_m,value\nm,m,K\n,,\n" + ROWS,
        "# x y value\n" + ROWS,
        "# columns: y x value\n0.25 0.5 3.5  # checked\n-2 1.5 4e-3\n",
        "x (m)  y (m)  u (K)\n-----  -----  -----\n0.5 0.25 0.35D+01\n1.5 \u22122 4.0d-3\n",
        "sep=;\nVALUE;Y;X;\n3,5;0,25;0,5;\n0,004;-2;1,5;\n",
        'x,y,value\n"0,5","0,25","3,5"\n"1,5",-2,"0,004"\n',
        "0,5 0,25 3,5\n1,5 -2,0 0,004\n",
        "Reading #,x,y,Temp (C)\n7,0.5,0.25,3.5\n9,1.5,-2,0.004\n",
        "x,y,sensor\n" + ROWS,
        '"x" "y" "value"\n"1" 0.5 0.25 3.5\n"2" 1.5 -2 0.004\n',
        ",x,y,head\n0,0.5,0.25,3.5\n1,1.5,-2,0.004\n",
        'x,y,depth,value,note\n0.5,0.25,7,3.5,"two\nlines, ""so"""\n1.5,-2,8,0.004,\n',
        "x,y,value,sigma\n0.5,0.25,3.5,\nx,y,value,sigma\n1.5,-2,0.004,\n",
        "| x | y | value |\n|---|---|---|\n| 0.5 | 0.25 | 3.5 |\n| 1.5 | -2 | 0.004 |\n",
    ],
)
def test_layouts_give_the_same_readings(read, text):
    readings, notes = read(text)
    assert (readings.points.tolist(), readings.values.tolist()) == (POINTS, VALUES)
    assert (readings.noise, readings.names, notes) == (None, None, [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no readings"),
        ("x;y;value\n1;2;1,234\n", "Line 2: '1,234'.*decimal="),
        ("x;y;value\n1;2;1.234\n", "Line 2: '1.234'.*decimal="),
        ("x;y;value\n0.5;2;1,5\n", "Line 2.*one mark"),
        ("x,y,lead,zinc\n1,2,3,4\n", "Line 1: Each of 'lead', 'zinc'.*value="),
        ("x,y,depth,lead\n1,2,3,<4\n", "Each of 'depth', 'lead'"),
        ("x,y,rel_error\n1,2,3\n", "None of"),
        ("x,y,value,depth\n1,2,3,4\n1,2,4\n", "Line 3 has 3 fields"),
        ("x,y,value\n1,2\n1,2\n1,2,3\n", "Line 2 has 2 fields"),
        ("Obs x y head\n1 1 2 7\n2 3 4 9\n", "Each of 'Obs', 'head'"),
        ("x,y,z,sensor\n1,2,0,55.1\n", "Each of 'z', 'sensor'"),
        ("x,y,value,unit\n1,2,3,mg/L\n1,2,3,mg/l\n3,4,500,ug/L\n", "Line 4 has the unit 'ug/L'"),
        ("x,y,value,note\n1,2,3,\n1,2,4,\n1,2,3,5,\n", "Line 4 has 5 fields"),
        ("x,y,value,sigma\n1,2,3,1\n1,2,3,\n", "Line 3.*without sigma"),
        ("x,y,value,sigma\n1,2,3,0\n", "Line 2.*not positive"),
        ("x,y,value\n1,2,>0.5\n", "Line 2.*bound"),
        ("x,y,value\n1,2,=1+1\n", "Line 2.*not a number"),
        ("x,y,value\n#DIV/0!,2,3\n1,2,3\n", "Line 2.*not a number"),
        ("x,y,value\n1,2,1e999\n", "Line 2.*too large"),
        ("x,y,value\n1,,3\n", "Line 2.*without y"),
        ("x,y,value\n1,2,NA\n", "No row has a reading"),
        ("x [m],y [km],value\n1,2,3\n", "different units"),
        ("x,y,value\nm,ft,K\n1,2,3\n", "different units"),
        ("x,y,value (mV),std (MV)\n1,2,3,4\n", "different units"),
        ("x,y,value,error %\n1,2,3,4\n", "relative"),
        ("a,b,c\n1,2,3\n", "Line 1 is neither"),
        ("1,0.5,0.5,3\n2,0.5,0.7,4\n", "may number the sensors"),
        ("1,2,<3,0.1\n1,2,<4,0.1\n", "Without a header"),
        ('x,y,value\n1,2,"3"4\n', "Line 2.*not a number"),
        ('x,y,value\n1,2,"3\n1,2,4\n', "Line 2.*not a number"),
        ('name,x,y,value\n",1,2,3\n",2,3,4\n', "Line 2: A quote"),
        (b"PK\x03\x04\x14\0", "Save the table as CSV"),
        (b"\x93NUMPY\x01\0\0\0", "binary"),
    ],
)
def test_doubtful_tables_are_refused(read, text, message):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lat,lon,value\n0.25,0.5,3.5\n-2,1.5,0.004\n", "Longitude and latitude"),
        ("x,y,value\n" + ROWS + "#1,2,3\n", "comments.*line 4"),
        ("x,y,value\n" + ROWS + "Total,,3.504\n", "below the table: line 4"),
        ("A,0.5,0.25,3.5\nB,1.5,-2,0.004\nTotal,2,-1.75,3.504\n", "totals.*line 3"),
        ("x,y,value,2sigma\n0.5,0.25,3.5,1\n1.5,-2,0.004,1\n", "'2sigma' is not used"),
        ("x y value\n0.5 0.25 3.5\n1 1\n1.5 -2 0.004\n", "want of a reading: line 3"),
        ("A,0.5,0.25,3.5\nB,1.5,-2,0.004\nAvg,1,1,1\nStd. dev.,1,1,1\nMax,1,1,1\n", "line 3, 4, 5"),
        ("0,1,2\n" + ROWS, "Line 1 is left out.*pandas"),
        ("# temperature,x1,x2\n" + ROWS, "does not fit as a header"),
        ("# the value at y and x\n" + ROWS, "does not fit as a header"),
    ],
)
def test_guesses_are_announced(read, text, message):
    readings, (note,) = read(text)
    assert (readings.points.tolist(), readings.values.tolist()) == (POINTS, VALUES)
    assert re.search(message, note)


@pytest.mark.parametrize(
    ("text", "options", "value"),
    [
        ("1;2;1,234\n", {"decimal": ","}, 1.234),
        ("1;2;1,234\n", {"decimal": "."}, 1234),
        ("1;2;1.234,5\n", {}, 1234.5),
        ("1;2;1\u202f234,5\n", {}, 1234.5),
        ("1 2 0.12345-101\n", {}, 0.12345e-101),
        ("x,y,lead,Zinc (ppm)\n1,2,3,4\n", {"value": "zinc"}, 4),
        ("a,b,c,d\n9,8,2,1\n", {"columns": [None, "value", "y", "x"]}, 8),
    ],
)
def test_keywords_and_context_settle_a_reading(read, text, options, value):
    readings, _ = read(text, **options)
    assert (readings.points.tolist(), readings.values.tolist()) == ([[1, 2]], [value])


@pytest.mark.parametrize(
    "options", [{"decimal": ";"}, {"value": 3.0}, {"value": "tin"}, {"columns": ["x", "y"]}]
)
def test_bad_keywords_are_refused(read, options):
    with pytest.raises(ValueError, match="must|no column"):
        read("x,y,value\n" + ROWS, **options)


QUOTED_NAMES = {
    "never closed": ('"A,1,2,3\nB,1,2,3\n', ['"A', "B"]),
    "not closed before the next": ('"A,1,2,3\n"B",1,2,3\n', ['"A', "B"]),
    "text after the quote": ('"A" 1,"1,0",2,3\n', ['"A" 1']),
    "inches": ('6" pipe,1,2,3\n8" pipe,1,2,3\n', ['6" pipe', '8" pipe']),
    "padded": (' "A, ""B""" , "1" ,2,3\n', ['A, "B"']),
    "padded over two lines": ('"A\nB" ,1,2,3\n', ["A B"]),
    "runs of white space": ('  "A 1" \t"1"\t2   3 \n"B\n2"\t1 2 3\n', ["A 1", "B 2"]),
    "stray between spaces": ('"A  "1"  2 \t3 \n', ['"A']),
    "longer than csv's limit": ('"' + "A\n" * 70_000 + '",1,2,3\n', [" ".join("A" * 70_000)]),
}


@pytest.mark.parametrize(("text", "names"), QUOTED_NAMES.values(), ids=QUOTED_NAMES)
def test_only_quotes_around_a_whole_field_are_removed(read, text, names):
    limit = csv.field_size_limit()
    readings, notes = read(text)
    assert (readings.names, notes) == (names, [])
    assert readings.points.tolist() == [[1, 2]] * len(names)
    assert csv.field_size_limit() == limit


def test_limits(read, monkeypatch):
    with pytest.raises(ValueError, match="more than 100,000 rows"):
        read("1,2,3\n" * 250_000)
    monkeypatch.setattr(tables, "MAX_ROWS", 2)
    read(ROWS)
    with pytest.raises(ValueError, match="more than 2 rows"):
        read(ROWS + "1,2,3\n")
    monkeypatch.setattr(sensors, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="larger than"):
        read(ROWS)


@pytest.mark.parallel
def test_readings_and_one_warning_reach_all_ranks(read):
    readings, (note,) = read("value,x,y,std,id\n#N/A,1,1,,A\n3,1,2,0.1,007\n-,2,2,,C\n")
    assert "line 2 ('A'), line 4 ('C')" in note
    assert (readings.noise.tolist(), readings.names) == ([0.1], ["007"])


@pytest.mark.parallel
def test_errors_reach_all_ranks(read, folder, comm):
    with pytest.raises(ValueError, match="Line 2"):
        read("x,y,value\n1,2,high\n")
    with pytest.raises(FileNotFoundError):
        read_sensors(folder / "absent.csv", comm)
    with pytest.raises(IsADirectoryError):
        read_sensors(folder, comm)


NUMBERS = st.floats(-1e12, 1e12)
SENSOR = st.tuples(
    NUMBERS, NUMBERS, NUMBERS, st.floats(1e-9, 1e3), st.sampled_from(["A", "\u00d6 1", 'a,"b";c'])
)


@settings(max_examples=60)
@given(
    st.lists(SENSOR, min_size=1, max_size=4),
    st.permutations(range(5)),
    st.sampled_from(",;\t| "),
    st.sampled_from(".,"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_round_trip(read, rows, order, delimiter, mark, quoting, end, encoding):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=end)
    writer.writerow([("X", "y", "Reading", "sigma", "Station")[i] for i in order])
    for row in rows:
        writer.writerow([row[i] if i == 4 else f"{row[i]:.17e}".replace(".", mark) for i in order])
    readings, _ = read(text.getvalue().encode(encoding))
    assert (
        list(zip(*readings.points.T, readings.values, readings.noise, readings.names, strict=True))
        == rows
    )


PIECES = [*',;\t "#\n\n-.(%', "x,y,value\n", "1,2,3\n", "x", "y", "sigma", "1", "1,234", "NaN"]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(PIECES), max_size=25).map("".join) | st.binary(max_size=40))
def test_any_file_is_read_or_refused(read, content):
    try:
        readings, _ = read(content)
    except ValueError:
        return
    assert isinstance(readings, Readings)
    assert readings.points.shape == (len(readings.values), 2)
    assert np.isfinite(readings.points).all() and np.isfinite(readings.values).all()


@pytest.mark.parametrize("mark", ["1E31", "-999.25", "1e30", "3.4e38", "-3.4028235e38", "-9999"])
def test_a_gap_mark_is_reported_and_can_be_left_out(read, mark):
    text = f"x,y,head\n7,7,{mark}\n{ROWS}"
    readings, (told,) = read(text)
    assert readings.values.tolist() == [float(mark), *VALUES]
    assert re.search(r"mark a gap.*line 2\. Pass gaps=\[", told)
    readings, (told,) = read(text, gaps=[float(mark), -1])
    assert (readings.points.tolist(), readings.values.tolist()) == (POINTS, VALUES)
    assert "want of a reading: line 2" in told


def test_gap_marks_count_in_every_column(read):
    readings, _ = read("x;y;value;sigma\n1;2;-999,25;-999,25\n3;4;5,5;0,5\n", gaps=-999.25)
    assert readings.noise.tolist() == [0.5]
    assert "column 'x'" in read("x,y,value\n-9999,1,2\n" + ROWS)[1][0]
    assert read("x,y,value\n-999,1,2\n-998,1,3\n")[1] == []
    with pytest.raises(ValueError, match="Line 2.*without x"):
        read("x,y,value\n-9999,1,2\n" + ROWS, gaps=-9999)
    with pytest.raises(ValueError, match="gaps must be a number"):
        read(ROWS, gaps="none")


@pytest.mark.parametrize(
    ("heading", "first", "second", "cause"),
    [
        ("qualifier", "", "U", "limits.*line 3"),
        ("sign", "=", "<", "limits.*line 3"),
        ("DETECT_FLAG", "Y", "N", "limits.*line 3"),
        ("censored", "FALSE", "TRUE", "limits.*line 3"),
        ("date", "2024-01-05", "2025-01-05", "several times"),
        ("SampleDate", "5.1.2024", "05.01.2025", "several times"),
        ("year", "2024", "2025", "several times"),
        ("date", "2024-01-05", "2024-01-06", None),
        ("state", "SD", "ND", None),
        ("qualifier", "", "J", None),
    ],
)
def test_an_unread_column_that_changes_the_meaning_is_reported(read, heading, first, second, cause):
    _, told = read(f"x,y,value,{heading}\n0,0,12.5,{first}\n1,0,0.5,{second}\n")
    assert [bool(re.search(f"'{heading}'.*{cause}", note)) for note in told] == [True] * bool(cause)


def test_one_place_at_several_times_is_reported(read):
    _, (told,) = read("x,y,TCE,sampled\n0,0,12.5,2024-01-05\n0,0,30.5,2024-06-05\n")
    assert "several times" in told


@pytest.mark.parametrize(
    "plane",
    ["xloc,yloc", "Xlocation,Ylocation", "X_UTM32,Y_UTM32", "POINT_X,POINT_Y", "Este,Norte"],
)
def test_plane_coordinates_are_preferred_to_degrees(read, plane):
    readings, told = read(f"long,lat,{plane},Cd\n" + re.sub("(?m)^(?=.)", "7.01,46.51,", ROWS))
    assert (readings.points.tolist(), readings.values.tolist(), told) == (POINTS, VALUES, [])


@pytest.mark.parametrize(
    ("text", "warnings_"),
    [
        ("x_local,y_local,x,y,Cd\n7,8,1.5,2.5,3\n", 0),
        ("dec_long_va,dec_lat_va,Cd\n1.5,2.5,3\n", 1),
        ("POINT_X,POINT_Y,lon,lat,Cd\n1.5,2.5,1.5,2.5,3\n", 1),
    ],
)
def test_plain_headings_come_first_and_degrees_are_reported(read, text, warnings_):
    readings, told = read(text)
    assert (readings.points.tolist(), len(told)) == ([[1.5, 2.5]], warnings_)


@pytest.mark.parametrize(
    ("labels", "names"),
    [(("TC1", "TC2"), ["TC1", "TC2"]), (("sand", "sand"), None), (("TC1", ""), None)],
)
def test_a_column_of_any_heading_names_the_places_that_it_tells_apart(read, labels, names):
    for text in ("Thermocouple,x,y,value\n{},0,0,1\n{},1,0,2\n", "x,y,u,Tag\n0,0,1,{}\n1,0,2,{}\n"):
        readings, notes = read(text.format(*labels))
        assert (readings.names, notes) == (names, [])


def test_qualifiers_that_differ_are_not_taken_for_names(read):
    readings, _ = read("Flag,x,y,value\nU,0,0,1\nJ,1,0,2\n")
    assert readings.names is None and readings.below.tolist() == [True, False]
