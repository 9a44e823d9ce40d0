"""Libraries that only some formats need."""

import sys

import pytest

from vemx.io.optional import require


def test_an_installed_library_is_returned():
    assert require("json", "Reading a.json").loads("[1]") == [1]


def test_a_missing_library_is_named_with_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    message = r"Reading a.ods needs python-calamine.*pip install python-calamine.*vemx\[formats\]"
    with pytest.raises(ModuleNotFoundError, match=message):
        require("python_calamine", "Reading a.ods")
