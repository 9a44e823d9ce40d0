"""The manual's code runs, and its site builds.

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

import vemx

from support import THROTTLE

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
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


def test_the_readme_links_to_every_page_and_to_nothing_that_is_missing():
    links = re.findall(r"\]\((?!http)([^)#]+)", PAGES[0].read_text())
    assert [link for link in links if not (ROOT / link).exists()] == []
    unlisted = {f"docs/{page.name}" for page in PAGES[1:]} - set(links)
    assert unlisted <= {"docs/index.md"}


@pytest.mark.long
def test_the_site_builds_without_warnings_and_lists_every_public_name(tmp_path):
    run_shell(f'cd "{ROOT}" && ./run docs "{tmp_path}"')
    reference = (tmp_path / "api.html").read_text()
    assert [name for name in vemx.__all__ if f'id="vemx.{name}"' not in reference] == []
