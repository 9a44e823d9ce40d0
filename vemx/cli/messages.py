"""The library's errors and warnings in the words of the command line."""

#: Where a message advises a keyword or a call, the option that does the same.
_OPTIONS = {
    "max_dofs = ": "--adapt ",
    "weld=True": "--weld",
    "weld=False": "--no-weld",
    "value='heading'": "--value HEADING",
    "value= needs": "--value needs",
    "columns=[...] with 'x', 'y', 'value', 'sigma', 'name' or None": (
        "--columns with x, y, value, sigma, name or _"
    ),
    "columns= has": "--columns has",
    "Give None for": "Give _ for",
    "decimal='": "--decimal '",
    'alpha="gcv"': "--alpha gcv",
    "needs noise": "needs --noise",
    "Pass noise": "Pass --noise",
    "Raise noise": "Raise --noise",
    "Raise alpha": "Raise --alpha",
    "a number as alpha": "a number as --alpha",
    "Give alpha as": "Give --alpha as",
    "Merge neighbouring sensors into Averages": "Average neighbouring sensors",
}


def describe(problem: BaseException | str) -> str:
    """What went wrong, for someone who has typed a command."""
    text = str(problem)
    if isinstance(problem, MemoryError):
        return f"Out of memory. Use a coarser mesh or a lower degree. {text}".strip()
    if isinstance(problem, OSError) and problem.filename is not None:
        return f"{problem.filename}: {problem.strerror}."
    for keyword, option in _OPTIONS.items():
        text = text.replace(keyword, option)
    return text
