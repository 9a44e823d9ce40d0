"""Sheets of workbooks read like tables in text. The format is found from the content."""

import io
import zipfile
from pathlib import Path

import pytest

from vemx.io import workbooks

pytest.importorskip("python_calamine")

POINTS, VALUES = [[0.5, 0.25], [1.5, -2.0]], [3.5, 0.004]
TABLE = [["x", "y", "head"], [0.5, 0.25, 3.5], [1.5, -2, 0.004]]
SCHEMAS = "http://schemas.openxmlformats.org"
RELATIONS = f"{SCHEMAS}/officeDocument/2006/relationships"


def archive(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as file:
        for name, text in members.items():
            file.writestr(name, text)
    return content.getvalue()


def xlsx_cell(name, value):
    """A number, a text, an error such as #DIV/0!, or a tuple of a date's serial number."""
    if isinstance(value, tuple):
        return f'<c r="{name}" s="1"><v>{value[0]}</v></c>'
    if not isinstance(value, str):
        return f'<c r="{name}"><v>{value}</v></c>'
    if value.endswith("!"):
        return f'<c r="{name}" t="e"><v>{value}</v></c>'
    return f'<c r="{name}" t="inlineStr"><is><t>{value}</t></is></c>' if value else ""


def xlsx(stray=None, **sheets):
    """A workbook with the given rows. A sheet whose name starts with _ is hidden."""
    members, entries, links = {}, "", ""
    for k, (name, rows) in enumerate(sheets.items(), 1):
        cells = [
            "".join(xlsx_cell(f"{chr(65 + j)}{i}", value) for j, value in enumerate(row))
            for i, row in enumerate(rows, 1)
        ] + [xlsx_cell(stray, "oops")] * bool(stray)
        data = "".join(f"<row>{row}</row>" for row in cells)
        members[f"xl/worksheets/{k}.xml"] = f"<worksheet><sheetData>{data}</sheetData></worksheet>"
        state = "hidden" if name.startswith("_") else "visible"
        entries += f'<sheet name="{name}" sheetId="{k}" state="{state}" r:id="r{k}"/>'
        links += f'<Relationship Id="r{k}" Type="{RELATIONS}/worksheet" '
        links += f'Target="worksheets/{k}.xml"/>'
    book = f'<Relationship Id="r" Type="{RELATIONS}/officeDocument" Target="xl/workbook.xml"/>'
    members |= {
        "_rels/.rels": f"<Relationships>{book}</Relationships>",
        "xl/workbook.xml": f'<workbook xmlns:r="{RELATIONS}"><sheets>{entries}</sheets></workbook>',
        "xl/_rels/workbook.xml.rels": f"<Relationships>{links}</Relationships>",
        "xl/styles.xml": '<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="14"/></cellXfs>'
        "</styleSheet>",
    }
    return archive(members)


def ods(rows, repeats=1):
    def cell(value):
        kind = "string" if isinstance(value, str) else "float"
        stored = "" if kind == "string" else f' office:value="{value}"'
        text = f"<text:p>{value}</text:p>"
        return f'<table:table-cell office:value-type="{kind}"{stored}>{text}</table:table-cell>'

    start = f'<table:table-row table:number-rows-repeated="{repeats}">'
    data = "".join(f"{start}{''.join(map(cell, row))}</table:table-row>" for row in rows)
    return archive(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f'<table:table table:name="Wells">{data}</table:table>',
        }
    )


def test_ods(read):
    readings, (told,) = read(ods([["Survey"], *TABLE, [1, 1, "#DIV/0!"]]))
    assert (readings.points.tolist(), readings.values.tolist()) == (POINTS, VALUES)
    assert "want of a reading: line 5" in told


def test_xls_with_a_title_a_number_as_text_and_an_error(read):
    readings, (told,) = read((Path(__file__).parent / "data" / "wells.xls").read_bytes())
    assert (readings.points.tolist(), readings.values.tolist()) == (POINTS, VALUES)
    assert "sheet 'Wells': Left out for want of a reading: line 6 ('C')" in told


@pytest.mark.parallel
def test_a_sheet_as_people_fill_it(read):
    rows = [
        [],
        ["", "Survey of x, y and head"],
        ["", "", "well", "X", "Y", "", "", "date", "head"],
        ["", "", "", "m", "m", "", "", "", "m"],
        ["", "", 7, 0.5, " 0,25 ", "", "", (45296,), 1.234, "", "checked"],
        [],
        ["", "", "#8", "1,5", -2, "", "", (45662,), 0.1 + 0.2],
        ["", "", 9, 1, 1, "", "", (45662,), "#DIV/0!"],
        ["", "", "Total", "", "", "", "", "", 1.534],
    ]
    readings, (total, absent, times) = read(xlsx(Notes=[["About"]], Data=rows, _Old=TABLE, New=[]))
    assert (readings.points.tolist(), readings.values.tolist()) == (POINTS, [1.234, 0.1 + 0.2])
    assert readings.names == ["7", "#8"]
    assert readings.times.astype("datetime64[D]").astype(str).tolist() == [
        "2024-01-05",
        "2025-01-05",
    ]
    assert "line 9" in total and "line 8 ('9')" in absent and "'2025-01-05' on line 7" in times


def test_several_sheets(read):
    book = xlsx(June=TABLE, July=[TABLE[0], [1, 2, 1.234]])
    with pytest.raises(ValueError, match="sheets 'June', 'July'.*sheet="):
        read(book)
    assert read(book, sheet="july")[0].values.tolist() == [1.234]
    with pytest.raises(ValueError, match="no worksheet 'May'. Choose from 'June', 'July'"):
        read(book, sheet="May")
    readings, (told,) = read(xlsx(Sums=[[1, 2, 3]], June=TABLE))
    assert readings.values.tolist() == VALUES and "numbers in 'Sums'" in told


def test_errors_in_a_whole_column_are_not_passed_over(read):
    _, (told,) = read(xlsx(A=[[*TABLE[0], "sd"], [1, 2, 3, "#REF!"]]))
    assert "'sd' is not used" in told
    with pytest.raises(ValueError, match="Without a header"):
        read(xlsx(A=[[1, 2, "#REF!", 0.5]]))


REFUSED = {
    "a date as a reading": (xlsx(A=[["x", "y", "value"], [1, 2, (45296,)]]), "'A': Line 2: '2024-"),
    "an error as x": (xlsx(A=[TABLE[0], ["#REF!", 2, 3]]), "Line 2.*without x"),
    "ambiguous text": (xlsx(A=[TABLE[0], [0.5, 2, "1,234"]]), "ambiguous"),
    "empty": (xlsx(A=[]), "No sheet"),
    "a stray cell": (xlsx(A=TABLE, stray="XFD400"), "too large: sheet 'A' reaches to XFD400"),
    "the last cell": (xlsx(A=TABLE, stray="XFD1048576"), "too large.*stray cells"),
    "repeated rows": (ods([[1.5] * 1000], repeats=10**6), "too large|cannot be read"),
    "cut off": (xlsx(A=TABLE)[:-40], "cannot be read as a workbook"),
    "another archive": (archive({"wells.csv": "1,2,3"}), "unpack it"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parallel
def test_the_unpacked_size_is_limited(read, monkeypatch):
    monkeypatch.setattr(workbooks, "MAX_UNPACKED_BYTES", 10**6)
    with pytest.raises(ValueError, match="unpacks to 2 MB"):
        read(archive({"xl/sharedStrings.xml": " " * 2 * 10**6}))


def test_text_has_no_sheets(read):
    with pytest.raises(ValueError, match="no sheets"):
        read("1,2,3\n", sheet="A")
