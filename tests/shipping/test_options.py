"""Messages name an option as its user writes it, in Python or on the command line."""

import pytest

from vemx.errors import command_line, option

SPELLINGS = [
    (("noise",), "noise", "--noise"),
    (("source_degree",), "source_degree", "--source-degree"),
    (("weld", True), "weld=True", "--weld"),
    (("weld", False), "weld=False", "--no-weld"),
    (("alpha", "gcv"), 'alpha="gcv"', "--alpha gcv"),
    (("decimal", ","), 'decimal=","', "--decimal ','"),
    (("max_dofs", 2e6), "max_dofs=2000000", "--adapt 2000000"),
    (("columns", ["x", None]), 'columns=["x", None]', "--columns x,_"),
]


@pytest.mark.parametrize(("arguments", "keyword", "flag"), SPELLINGS, ids=[s[1] for s in SPELLINGS])
def test_an_option_is_a_flag_only_while_a_command_runs(arguments, keyword, flag):
    with command_line({"max_dofs": "--adapt"}):
        assert option(*arguments) == flag
    assert option(*arguments) == keyword


def test_keywords_return_after_a_command_fails():
    with pytest.raises(ValueError, match="--noise"), command_line({}):
        raise ValueError(option("noise"))
    assert option("noise") == "noise"
