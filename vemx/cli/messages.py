"""The library's errors and warnings in the words of the command line."""


def describe(problem: BaseException | str) -> str:
    """What went wrong, for someone who has typed a command."""
    text = str(problem)
    if isinstance(problem, MemoryError):
        return f"Out of memory. Use a coarser mesh or a lower degree. {text}".strip()
    if isinstance(problem, OSError) and problem.filename is not None:
        return f"{problem.filename}: {problem.strerror}."
    return text
