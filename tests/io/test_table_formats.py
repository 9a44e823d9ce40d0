"""The table formats of geoscience read like a plain table."""

import csv
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vemx import read_sensors

POINTS, VALUES = [[10, 20], [11, 21]], [1.5, 2.5]
ROWS = "10 20 1.5\n11 21 2.5\n"
FORMATS = {
    "Geo-EAS": "Pond survey\n3\nx\ny\nhead\n" + ROWS,
    "no title": "\n3\nx\ny\nhead\n" + ROWS,
    "numbers in the title": "2024 5 17\n3\nx\ny\nhead\n" + ROWS,
    "size of a grid": "Grid\n 3  2 1 1\nXlocation in meter\nYlocation in meter\nV, ppm\n" + ROWS,
    "units": "Soil\n3\nEasting   feet\nNorthing  feet\nLead      ppm\n" + ROWS.replace(" ", ","),
    "y first": "x y\n3\nY\nX\nLead 0 - 20 cm\n20 10 1.5\n21 11 2.5\n",
    "padded by a spreadsheet": "Pond,,\n3,,\nx,,\ny,,\nhead,,\n" + ROWS.replace(" ", ","),
    "RDB": "# wells\nx\ty\talt_va\n16s\t16N\t8s\n10\t20\t1.5\n11\t21\t 2.5\n",
    "RDB of two sites": "x\ty\tq\n5n\t5n\t5n\n10\t20\t1.5\n#\nx\ty\tq\n5n\t5n\t5n\n11\t21\t2.5\n",
    "Geosoft": "/DATE\r\n/01-02-03\0\0\r\nLine 1\r\n/ X Y SIGNAL\r\n" + ROWS,
    "Geosoft's export": "/ ---\n/ XYZ EXPORT [01/02/2003]\n/\n/  Y  X  mag\n/=== === ===\n/\n"
    "//Flight 7\n//Date 2003/01/02\nLine  10.1\n20 10 1.5\nTie  900\n21 11 2.5\n",
    "Geosoft without a header": "LINE 1\n10 20 1.5\nLINE 2\n11 21 2.5\n",
    "tabs and spaces": "x\ty\thead\n10\t20\t1.5\n11   21\t2.5\n",
    "the same with a title": "Run 3\nx y head\n10\t20\t1.5\n11 21\t2.5\n",
    "a row typed with spaces": "id\tx\ty\thead\nA\t10\t20\t1.5\nB  11  21  2.5\n",
    "spaces and a last tab": "no x y\thead\n1 10 20\t1.5\n2 11 21\t2.5\n",
    "spaces within fields": "note\tx\ty\thead\n46 30 15\t10\t20\t1.5\n46 30 16\t11\t21\t2.5\n",
    "a year as a heading": "x,y,2024\n" + ROWS.replace(" ", ","),
}


@pytest.mark.parametrize("text", FORMATS.values(), ids=FORMATS)
def test_formats_give_the_same_readings(read, text):
    readings, told = read(text)
    assert (readings.points.tolist(), readings.values.tolist(), told) == (POINTS, VALUES, [])


def test_tabs_and_spaces_without_a_header(read):
    text = "1   10   20   5.5\t9\t1\n2   11   21\t6.5\t9\t1\n"
    readings, _ = read(text, columns=["name", "x", "y", "value", None, None])
    assert (readings.points.tolist(), readings.values.tolist()) == (POINTS, [5.5, 6.5])
    for numbers in ({"x": 2, "y": 3, "value": 4}, {"x": "2", "y": "3", "value": "4"}):
        readings, _ = read(text, **numbers)
        assert (readings.points.tolist(), readings.values.tolist()) == (POINTS, [5.5, 6.5])
    advice = r'columns=\["name", "x", "y", "value", None, None\].* x=2, y=3, value=4'
    for too_few in ({}, {"value": 4}):
        with pytest.raises(ValueError, match=advice):
            read(text, **too_few)
    for value, message in [(0, "from 1 to 6"), (7, "from 1 to 6"), (3, "both name")]:
        with pytest.raises(ValueError, match=message):
            read(text, x=2, y=3, value=value)


def test_a_number_chooses_a_column_under_a_header(read):
    assert read("x,y,lead,zinc\n10,20,7,1.5\n11,21,8,2.5\n", value=4)[0].values.tolist() == VALUES


def test_spaces_that_group_thousands_are_not_delimiters(read):
    rows = "1\t2\t1 234,5\n3\t4\t2 345,5\n"
    assert read("x\ty\thead\n" + rows)[0].values.tolist() == [1234.5, 2345.5]
    assert read(rows + "5\t6\t7,5\n")[0].values.tolist() == [1234.5, 2345.5, 7.5]


def test_a_space_that_may_separate_or_group_is_not_guessed(read):
    text = "100 200\t1.5\t0.1\n110 210\t2.5\t0.2\n"
    with pytest.raises(ValueError, match="Line 1: The space in '100 200'.*columns="):
        read(text)
    assert read(text, columns=["x", "y", "value"])[0].points[0].tolist() == [100200, 1.5]
    for readings, _ in (
        read(text, columns=["x", "y", "value", "sigma"]),
        read("100 200\t1.5\n110 210\t2.5\n"),
    ):
        assert readings.points.tolist() == [[100, 200], [110, 210]]
        assert readings.values.tolist() == VALUES


@settings(max_examples=25)
@given(st.lists(st.sampled_from([" ", "\t", "   ", " \t", "\t  "]), min_size=9, max_size=9))
def test_any_mixture_of_tabs_and_spaces_is_read(read, gaps):
    text = "x{}y{}head{}sd\n10{}20{}1.5{}0.1\n11{}21{}2.5{}0.2\n".format(*gaps)
    readings, _ = read(text)
    assert (readings.points.tolist(), readings.values.tolist()) == (POINTS, VALUES)


def test_rdb_keeps_site_numbers_and_takes_decimal_degrees(read):
    readings, (told,) = read(
        "# wells\nsite_no\tlat_va\tlong_va\tdec_lat_va\tdec_long_va\talt_va\n"
        "15s\t9s\t9s\t16s\t16s\t8s\n001\t400600\t1001200\t40.1\t-100.2\t12.5\n",
        value="alt_va",
    )
    assert (readings.points.tolist(), readings.names) == ([[-100.2, 40.1]], ["001"])
    assert "Longitude and latitude" in told


def test_channels_that_do_not_name_x_and_y_are_reported(read):
    assert "Line 1 does not fit as a header" in read("/ FID MAG GRAV\nLine 1\n" + ROWS)[1][0]


def test_messages_give_the_lines_of_the_file(read):
    assert "reading: line 5" in read("/ x y mag\nLine 1\n10 20 1.5\nLine 2\n11 21 *\n")[1][0]
    with pytest.raises(ValueError, match="Line 7: 'high'"):
        read("Pond\n3\nx\ny\nhead\n10 20 1.5\n11 21 high\n")
    with pytest.raises(ValueError, match="Line 2: No two of 'u', 'v', 'w'.*x="):
        read("Pond\n3\nu\nv\nw\n" + ROWS)


def test_a_first_field_that_counts_the_next_rows_is_not_geoeas(read):
    readings, _ = read("name|x|y|value\n3|1|2|5\n" + "Well A|1|2|5\n" * 4)
    assert readings.values.tolist() == [5] * 5


def test_a_slash_may_begin_a_name_and_readings_hold_no_nul(read):
    assert read("/a/1,10,20,1.5\n/a/2,11,21,2.5\n")[0].names == ["/a/1", "/a/2"]
    with pytest.raises(ValueError, match="binary"):
        read("/ x y mag\n10 20 1\0.5\n")


def test_public_tables_match_their_manifest(corpus, comm):
    folder = corpus.parent / "field-files"
    rows = csv.DictReader((folder / "MANIFEST.tsv").read_text().splitlines(), delimiter="\t")
    tables = [row for row in rows if row["kind"] == "table"]
    assert tables
    for row in tables:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = read_sensors(folder / row["file"], comm, value=row["value_column"]).values
        expected = int(row["cells_or_rows"]), float(row["area_or_sum_of_values"])
        assert (len(values), values.sum()) == pytest.approx(expected, rel=1e-10), row["file"]
