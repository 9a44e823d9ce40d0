"""The files that a command writes: checked before the work, and written whole after it."""

import os
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import vemx
from vemx.cli.console import Console
from vemx.cli.report import Report
from vemx.io.atomic import replacing
from vemx.parallel import Comm, on_root

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def _why_unwritable(name: str, suffixes: Sequence[str], inputs: Sequence[str]) -> str | None:
    """Why a file cannot be written, if there is a reason."""
    if name.endswith(os.sep) or os.path.isdir(name):
        return "it is a folder. Name a file."
    if Path(name).suffix.lower() not in suffixes:
        return f"the suffix must be {' or '.join(suffixes)}."
    target = Path(os.path.realpath(name))
    if os.path.exists(target):
        if any(os.path.exists(path) and target.samefile(path) for path in inputs):
            return "it is also an input, which would be lost. Choose another name."
        if not target.is_file() or not os.access(target, os.W_OK):
            return "it exists, and is read-only or not a regular file. Choose another name."
    folder = next(parent for parent in target.parents if os.path.exists(parent))
    if not folder.is_dir():
        return f"{folder} is not a folder. Choose another place."
    if not os.access(folder, os.W_OK | os.X_OK):
        return f"the folder {folder} is not writable. Choose another place."
    if max(len(os.fsencode(part)) for part in target.parts) > os.pathconf(folder, "PC_NAME_MAX"):
        return "the name is too long. Shorten it."
    return None


def check_file(name: str, suffixes: Sequence[str], inputs: Sequence[str]) -> None:
    """Refuse an output that could not be written, or that would replace an input."""
    if reason := _why_unwritable(name, suffixes, inputs):
        raise ValueError(f"Cannot write {name}: {reason}")


def full_suffixes(args: Namespace) -> tuple[str, ...]:
    """The formats that hold a mesh with its tags and fields. A checkpoint is never resolved."""
    return (".vtu", ".pvtu") if args.resolved else (".vtu", ".pvtu", ".h5")


def check(args: Namespace) -> None:
    """Check the outputs of a command without a model."""
    inputs = [name for name in (args.mesh, args.readings) if name]
    grids = (
        *full_suffixes(args),
        *([] if args.command in ("solve", "invert", "locate") else [".off"]),
    )
    for name, suffixes in ((args.output, grids), (args.plot, PICTURE_SUFFIXES)):
        if name:
            check_file(name, suffixes, inputs)


def _render_picture(comm: Comm, draw: Callable[[Any], Any], suffix: str) -> bytes:
    """The content of a picture's file, on rank 0."""

    def axes() -> Any:
        from matplotlib.figure import Figure

        return Figure(layout="constrained").subplots()

    ax, content = draw(on_root(comm, axes)), BytesIO()
    on_root(comm, lambda: ax.figure.savefig(content, format=suffix[1:], dpi=150))
    return content.getvalue()


def write(
    files: Sequence[str],
    plot: str | None,
    comm: Comm,
    console: Console,
    subjects: Sequence[Any],
    resolved: bool,
    draw: Callable[[Any], Any],
) -> None:
    """Write a mesh or functions, and the picture that ``draw`` makes on the Axes it is given."""
    picture = b""
    if plot:  # Drawn first, so that a failure to draw leaves no file at all.
        console.stage(f"drawing {plot}")
        picture = _render_picture(comm, draw, Path(plot).suffix.lower())
    for name in files:
        console.stage(f"writing {name}")
        vemx.write(name, *subjects, resolved=resolved)

    def write_picture() -> None:
        with replacing(str(plot)) as file:
            file.write(picture)

    if plot:
        on_root(comm, write_picture)


def save(
    args: Namespace,
    comm: Comm,
    console: Console,
    report: Report,
    subjects: Sequence[Any],
    draw: Callable[[Any], Any] | None = None,
) -> None:
    """Write a mesh or functions and a picture, by default of the first, and report the files."""
    files = [args.output] if args.output else []
    draw = draw or partial(vemx.plot, subjects[0])
    write(files, args.plot, comm, console, subjects, args.resolved, draw)
    report.add(output=args.output, plot=args.plot)
