"""Writing VTK's parallel format: one ``.vtu`` piece for each rank, and a ``.pvtu`` list of them."""

import re
from contextlib import ExitStack
from pathlib import Path

from vemx.io import vtu
from vemx.io.atomic import check_writable, replacing
from vemx.parallel import Comm, from_root, on_root, raising_on_all_ranks


def _older_pieces(path: Path, folder: Path) -> list[Path]:
    check_writable(path)
    vtu.quoted(folder.name)
    return [piece for piece in folder.glob("*.vtu") if re.fullmatch(r"\d+_\d+", piece.stem)]


def write_pieces(comm: Comm, path: Path, own: vtu.Grid) -> None:
    """Write each rank's cells into the folder ``NAME_pieces``, and then their list. Collective.

    New pieces get new names, and the older ones go last. So a killed run leaves a whole data set.
    """
    folder = path.with_name(f"{path.stem}_pieces")
    older = from_root(comm, lambda: _older_pieces(path, folder))
    generation = 1 + max((int(piece.stem.partition("_")[0]) for piece in older), default=0)
    piece = folder / f"{generation}_{comm.rank}.vtu" if len(own.offsets) > 1 else None
    names = [f"{folder.name}/{piece.name}" for piece in comm.gather(piece) or [] if piece]

    def write_list() -> None:
        with replacing(path) as file:
            vtu.write_list(file, own, names)

    with ExitStack() as undo:
        with raising_on_all_ranks(comm):
            if piece is not None:
                with replacing(piece) as file:
                    vtu.write_grid(file, own)
                undo.callback(piece.unlink)
        on_root(comm, write_list)
        undo.pop_all()
    on_root(comm, lambda: list(map(Path.unlink, older)))
