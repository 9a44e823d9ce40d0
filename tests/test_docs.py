"""The manual's code runs, and its pages are linked. `demos/test_notebooks.py` builds the site.

A page's ``python`` and ``sh`` blocks run in order in a temporary folder that holds ``run`` and a
copy of ``demos``. A block that follows the line ``<!-- not run: reason -->`` is left out.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

from support import THROTTLE

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
SLOW_PAGES = ("command-line.md", "model-file.md", "paper.md")
FENCE = re.compile(
    r"^(?P<excuse><!-- not run: .+ -->\n+)?(?P<indent> *)```(?P<language>.*)\n"
    r"(?P<code>(?:.*\n)*?)(?P=indent)```$",
    re.MULTILINE,
)


def blocks(text):
    """The language and the code of each block to run, padded so that errors name the right line."""
    found = []
    for match in FENCE.finditer(text):
        language = match["language"]
        if not match["excuse"] and language != "text" and not language.startswith("{"):
            assert language in ("python", "sh"), f"Label this python, sh or text: {match['code']}"
            code = re.sub(f"(?m)^{match['indent']}", "", match["code"])
            found.append((language, "\n" * text.count("\n", 0, match.start("code")) + code))
    return found


def run_shell(code):
    if "./run" in code and not Path(sys.prefix, "vemx-environment.yml").exists():
        pytest.skip("./run would first have to create its environment")
    # Other tests share the cores, so a rank that waits must not spin.
    mpi = {"MPIEXEC_TIMEOUT": "300", **THROTTLE}
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", code],
        env=os.environ | mpi | {"VEMX_ENV": sys.prefix, "MPLBACKEND": "Agg"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, f"{code.strip()}\n{done.stdout}\n{done.stderr}"


def test_blocks_are_found_in_order_and_only_an_excuse_skips_one():
    text = "```sh\na\n```\n<!-- not run: slow -->\n```sh\nb\n```\n```text\nc\n```\n"
    text += "- item\n  ```python\n  d\n  ```\n"
    assert blocks(text) == [("sh", "\na\n"), ("python", "\n" * 12 + "d\n")]
    with pytest.raises(AssertionError, match="Label this"):
        blocks("```bash\na\n```\n")


def as_case(page):
    """These pages start many processes, whose commands the quick tests also cover."""
    marks = [pytest.mark.long] if page.name in SLOW_PAGES else []
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [as_case(page) for page in PAGES if "```" in page.read_text()])
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run").symlink_to(ROOT / "run")
    shutil.copytree(ROOT / "demos", "demos", ignore=shutil.ignore_patterns("output", "__pycache__"))
    names = {"__name__": "__main__"}
    for language, code in blocks(page.read_text()):
        if language == "python":
            exec(compile(code, page, "exec"), names)
        else:
            run_shell(code)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_links_to_no_file_that_is_missing(page):
    prose = re.sub(r"`.*?`", "", FENCE.sub("", page.read_text()))
    links = re.findall(r"\]\((?!http)([^)#]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_page_and_notebook_stands_once_in_the_contents():
    index = ROOT / "docs/index.md"
    trees = [m["code"] for m in FENCE.finditer(index.read_text()) if m["language"] == "{toctree}"]
    entries = re.findall(r"(?m)^(?:.*<)?([\w/-]+)>?$", "".join(trees))
    listed = [ROOT / entry[1:] if entry[0] == "/" else ROOT / "docs" / entry for entry in entries]
    sources = {*PAGES, *ROOT.glob("demos/*.py")} - {index}
    assert sorted(listed) == sorted(source.with_suffix("") for source in sources)
