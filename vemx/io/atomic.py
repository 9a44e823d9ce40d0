"""Writing a file whole or not at all."""

import errno
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a read-only file, which a rename would replace all the same."""
    # The mode is looked at too, since access() grants everything to the superuser.
    if os.path.isfile(path) and not (os.stat(path).st_mode & 0o222 and os.access(path, os.W_OK)):
        reason = "Cannot write: The file is read-only. Make it writable, or choose another name"
        raise PermissionError(errno.EACCES, reason, os.fspath(path))


def _hidden_prefix(path: Path) -> str:
    """How the names of a file's unfinished versions start. Its own name might be too long."""
    return f".{zlib.crc32(os.fsencode(path.name)):08x}-"


def _hidden_beside(path: Path) -> Path:
    return path.with_name(f"{_hidden_prefix(path)}{uuid.uuid4().hex[:12]}.part")


def remove_unfinished(path: str | os.PathLike[str]) -> None:
    """Delete what runs have left behind that were killed while they replaced a file."""
    target = Path(os.path.realpath(path))
    for part in target.parent.glob(f"{_hidden_prefix(target)}*.part"):
        part.unlink(missing_ok=True)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` once it is complete. Missing folders are made."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    temporary = _hidden_beside(target)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(temporary, "xb") as file:
            yield file
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise type(error)(error.errno, f"Cannot write: {error.strerror}", os.fspath(path)) from None
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def replace_together(path: Path, new: Path, beside: Mapping[Path, Path | None]) -> None:
    """Copy a file to ``path``, and others to their places ``beside`` it: all of them or none.

    A place whose new file is None is cleared.
    """
    for place in (path, *beside):
        check_writable(place)
        if place.is_dir():
            raise IsADirectoryError(errno.EISDIR, "Cannot write: This is a folder", str(place))
    older = []
    with ExitStack() as undo:
        with replacing(path) as main, new.open("rb") as content:
            shutil.copyfileobj(content, main)
            for place in filter(Path.exists, beside):
                target = place.resolve()
                older.append(_hidden_beside(target))
                os.replace(target, older[-1])
                undo.callback(os.replace, older[-1], target)
            for place, source in beside.items():
                if source is not None:
                    with replacing(place) as file, source.open("rb") as part:
                        shutil.copyfileobj(part, file)
                    undo.callback(place.resolve().unlink)
                    shutil.copymode(path if path.exists() else place, place)
        undo.pop_all()
    for backup in older:
        backup.unlink()
