"""Tables of errors: their rates, their formats, and what they refuse."""

import csv
import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from mpi4py import MPI

import vemx

H = np.array([0.5, 0.3, 0.1, 0.025])
AWKWARD = ["=1+1", " @A1", "\t-2", "+x", "_a", r"$\nope$", r"\$x$", 'a,"b"\nc', "<b>&", "5% #{^~|"]


@pytest.fixture
def table():
    return vemx.convergence_table(H, {"square": 3 * H**2, "root": np.sqrt(H)})


@pytest.fixture
def awkward():
    return vemx.convergence_table(H, dict.fromkeys(AWKWARD, H))


def test_powers_have_their_exponents_as_rates(table):
    assert table.rates["square"] == pytest.approx([2] * 3)
    assert table.fitted_rate("root") == pytest.approx(0.5)
    by_dofs = vemx.convergence_table(H**-2, H**3, against="dofs")
    assert [*by_dofs.rates["error"], by_dofs.fitted_rate()] == pytest.approx([1.5] * 4)


def test_the_fit_is_least_squares_over_the_last_levels():
    # In base 2 the points are (0, 0), (-1, 0), (-2, -2) and (-3, -4).
    table = vemx.convergence_table([1, 1 / 2, 1 / 4, 1 / 8], [1, 1, 1 / 4, 1 / 16])
    assert table.rates["error"] == pytest.approx([0, 2, 2])
    assert [table.fitted_rate(last=n) for n in (None, 3, 9)] == pytest.approx([1.4, 2, 1.4])


def test_rows_give_the_same_table_as_columns():
    rows = vemx.convergence_table(iter([2, 1]), [{"a": 4}, {"b": 3, "a": 1}])
    assert rows.to_csv() == vemx.convergence_table([2, 1], {"a": [4, 1], "b": [None, 3]}).to_csv()


def test_sizes_are_read_from_meshes_spaces_and_functions():
    meshes = [vemx.create_unit_square(MPI.COMM_SELF, n, n) for n in (1, 2, 4)]
    spaces = [vemx.functionspace(mesh, ("VEM", 1)) for mesh in meshes]
    table = vemx.convergence_table([meshes[0], spaces[1], vemx.Function(spaces[2])], [3, 2, 1])
    assert table.sizes == pytest.approx(np.sqrt(2) / [1, 2, 4])
    assert table.comm.Compare(meshes[0].comm) == MPI.IDENT
    assert vemx.convergence_table(spaces, [3, 2, 1], against="dofs").sizes.tolist() == [4, 9, 25]
    with pytest.raises(ValueError, match="Level 0 is a mesh.*space"):
        vemx.convergence_table(meshes, [3, 2, 1], against="dofs")


@pytest.fixture
def gappy():
    return vemx.convergence_table([8, 4, 4, 2, 1], {"a": [8, 4, 4, None, 1], "b": [0] * 5})


def test_zero_or_missing_errors_and_equal_sizes_have_no_rate(gappy):
    assert gappy.rates["a"] == pytest.approx([1, np.nan, np.nan, np.nan], nan_ok=True)
    assert gappy.fitted_rate("a") == pytest.approx(1)
    assert np.isnan([*gappy.rates["b"], gappy.fitted_rate("b")]).all()


@pytest.mark.parametrize("method", ["__str__", "to_csv", "to_latex", "_repr_html_"])
def test_no_format_shows_a_missing_number_as_nan(gappy, method):
    assert "nan" not in getattr(gappy, method)()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("sizes", "errors"), [([1], [1]), ([2, 1], [0, None]), ([1, 1], [2, 1])])
def test_a_table_without_any_rate_can_be_shown(sizes, errors):
    table = vemx.convergence_table(sizes, errors)
    assert str(table).splitlines()[-1].split() == ["fit", "-"]
    ax = table.plot(Figure().subplots())
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().texts] == ["error"]


def test_text_and_latex():
    table = vemx.convergence_table([100, 1_000_000], {"L2": [0.5, 5e-5]}, against="dofs")
    assert str(table).splitlines() == [
        "   dofs          L2  rate",
        "    100  5.0000e-01     -",
        "1000000  5.0000e-05  1.00",
        "    fit              1.00",
    ]
    assert table.to_latex({"L2": "$L^2$"}).replace("\\hline\n", "").splitlines() == [
        r"\begin{tabular}{rrr}",
        r"dofs & $L^2$ & rate \\",
        r"$100$ & $5.0000 \times 10^{-1}$ & -- \\",
        r"$1000000$ & $5.0000 \times 10^{-5}$ & $1.00$ \\",
        r"fit &  & $1.00$ \\",
        r"\end{tabular}",
    ]


def test_csv_keeps_all_digits(table):
    rows = list(csv.DictReader(io.StringIO(table.to_csv())))
    assert list(rows[0]) == ["h", "square", "square rate", "root", "root rate"]
    assert [float(row["root"]) for row in rows] == np.sqrt(H).tolist()
    assert rows[0]["root rate"] == ""


def test_no_name_is_a_spreadsheet_formula(awkward):
    header, *rows = csv.reader(io.StringIO(awkward.to_csv()))
    assert {len(row) for row in rows} == {len(header)}
    assert header[1:5] == ["'=1+1", "'=1+1 rate", "'@A1", "'@A1 rate"]
    assert not any(name.lstrip()[0] in "=+-@" for name in header)


def test_no_name_is_latex_source(awkward):
    header = awkward.to_latex().splitlines()[2].removeprefix("$h$").removesuffix(r"\\")
    bare = re.sub(r"\\text[a-z]+\{\}|\\[&%$#_{}]", "", header)
    assert bare.count("&") == 2 * len(AWKWARD)
    assert not set(bare) & set(r"\%$#_{}^~<>|")


def test_no_name_is_markup_in_a_notebook(awkward):
    cells = ElementTree.fromstring(awkward._repr_html_()).findall(".//th")
    assert ["".join(cell.itertext()) for cell in cells[1::2]] == [
        " ".join(name.split()) for name in AWKWARD
    ]


def test_every_name_is_drawn_as_it_is(awkward):
    figure, drawing = Figure(), io.StringIO()
    awkward.plot(figure.subplots())
    with pyplot.rc_context({"svg.fonttype": "none"}):
        figure.savefig(drawing, format="svg")
    texts = {text.strip() for text in ElementTree.fromstring(drawing.getvalue()).itertext()}
    assert {f"{' '.join(name.split())} (rate 1.00)" for name in AWKWARD} <= texts


@pytest.mark.parallel
def test_rank_0_draws_and_writes_and_its_errors_reach_all(table, comm, folder):
    ax = table.plot(ms=2)
    assert (ax is None) == (comm.rank > 0)
    if ax is not None:
        assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
        assert ax.lines[0].get_xydata() == pytest.approx(np.column_stack([H, 3 * H**2]))
        pyplot.close(ax.figure)
    table.write(folder / "errors.PNG")
    assert (folder / "errors.PNG").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(OSError, match="Cannot write"):
        table.write(folder / "errors.PNG" / "errors.csv")
    with pytest.raises(ValueError, match="errors.xls.*csv"):
        table.write(folder / "errors.xls")
    with pytest.raises(ValueError, match="Axes.*write"):
        table.plot("errors.png")


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", ["txt", "csv", "tex"])
def test_the_suffix_chooses_the_text_that_is_written(table, folder, suffix):
    texts = {"txt": f"{table}\n", "csv": table.to_csv(), "tex": table.to_latex()}
    table.write(folder / "new" / f"errors.{suffix}")
    assert (folder / "new" / f"errors.{suffix}").read_text() == texts[suffix]


def test_a_failed_write_leaves_the_old_file(table, tmp_path):
    path = tmp_path / "errors.png"
    path.write_text("old")
    with pyplot.rc_context({"savefig.dpi": 1e7}), pytest.raises(ValueError, match="too large"):
        table.write(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("levels", "errors", "options", "message"),
    [
        ([], [], {}, "empty"),
        ([1], {}, {}, "empty"),
        (0.5, [1], {}, "levels must be a list"),
        ({1, 2}, [1, 2], {}, "levels must be a list"),
        ([1], np.array(1.0), {}, "errors.*must be a list"),
        ([1], {"a": 1}, {}, "Column 'a' must be a list"),
        ([1, 0], [1, 1], {}, "Level 1 is 0"),
        ([1, np.nan], [1, 1], {}, "Level 1 is nan"),
        (["1"], [1], {}, "Level 0 is '1'"),
        ([2, 1], {"a": [1]}, {}, "'a' has 1 errors for 2 levels"),
        ([2, 1], {"a": [1, -1]}, {}, "'a' has -1 on level 1"),
        ([2, 1], {"a": [np.nan, 1]}, {}, "'a' has nan on level 0"),
        ([2, 1], [1, np.inf], {}, "inf on level 1"),
        ([2, 1], [1j, 1], {}, "1j on level 0"),
        ([2, 1], [[1, 2], [3, 4]], {}, "one finite number"),
        ([1], {2: [1]}, {}, "named 2"),
        ([1], {" ": [1]}, {}, "named ' '"),
        ([1], [1], {"against": "N"}, '"h" or "dofs"'),
        ([1], [1], {"comm": 0}, "communicator"),
    ],
)
def test_bad_input_is_named(levels, errors, options, message):
    with pytest.raises(ValueError, match=message):
        vemx.convergence_table(levels, errors, **options)


@pytest.mark.parametrize("name", [None, "L2"])
def test_a_missing_or_unknown_column_is_refused_with_the_known_ones(table, name):
    with pytest.raises(ValueError, match="no column.*'square', 'root'"):
        table.fitted_rate(name)


def test_bad_questions_are_named(table):
    with pytest.raises(ValueError, match="at least 2"):
        table.fitted_rate("root", last=1)
    with pytest.raises(ValueError, match="headers must map"):
        table.to_latex({"L2": "x"})
