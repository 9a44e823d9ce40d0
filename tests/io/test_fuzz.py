"""Whatever is done to a file, the parsers end in a mesh or a `ValueError` that names a cause."""

import random
import re
import struct
from importlib import import_module

import pytest

from vemx.mesh.check import checked
from vemx.mesh.data import MeshError

ROUNDS = 300
WORDS = (
    b"0 1 -1 2 3 4 9 15 1e308 1e-320 nan 0.5 99999999999 -9223372036854775808 x $ ; # / \n".split(
        b" "
    )
)
XYZ = [0, 0, 0, 1, 0, 0, 1, 1, 0, 0, 1, 0]
ROWS = b"0 0 0\n1 0 0\n1 1 0\n0 1 0\n"


def msh(header, **sections):
    parts = {"MeshFormat": header, "PhysicalNames": b'1\n2 7 "a"', **sections}
    return b"".join(b"$%s\n%s\n$End%s\n" % (k.encode(), v, k.encode()) for k, v in parts.items())


ENTITIES = [0, 1, 1, 0, 1, *XYZ[:6], 1, 5, 0, 1, *XYZ[:6], 1, 7, 0]
NODES = [1, 4, 1, 4, 2, 1, 0, 4, 1, 2, 3, 4, *XYZ]
ELEMENTS = [2, 3, 1, 3, 1, 1, 1, 1, 1, 1, 2, 2, 1, 2, 2, 2, 1, 2, 3, 3, 1, 3, 4]
SAMPLES = {
    "off": {"a": b"OFF\n4 2 0\n" + ROWS + b"3 0 1 2\n3 0 2 3\n"},
    "obj": {"a": re.sub(rb"(.+)", rb"v \1", ROWS) + b"f 1/1 2/1 3/1\nf -4 -2 -1\n"},
    "typ2": {"a": b"Vertices\n4\n0 0\n1 0\n1 1\n0 1\ncells\n2\n3 1 2 3\n3 1 3 4\n"},
    "polydim": {
        "Cell0Ds.csv": b"Id;Active;X;Y\n0;1;0;0\n1;1;1;0\n2;1;1;1\n3;1;0;1\n",
        "Cell1Ds.csv": b"Id;Marker;Active;Origin;End\n0;5;1;0;1\n",
        "Cell2Ds.csv": b"Id;Marker;NumVertices;Vertices;NumEdges;Edges\n0;7;4;0;1;2;3;1;0\n",
    },
    "msh 2 text": {
        "a": msh(
            b"2.2 0 8",
            Nodes=b"4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0",
            Elements=b"3\n1 1 2 5 1 1 2\n2 2 2 7 1 1 2 3\n3 2 2 8 1 1 3 4",
        )
    },
    "msh 2 big-endian": {
        "a": msh(
            b"2.2 1 8\n\0\0\0\1",
            Nodes=b"4\n"
            + b"".join(struct.pack(">i3d", i + 1, *XYZ[3 * i :][:3]) for i in range(4)),
            Elements=b"2\n" + struct.pack(">13i", 2, 2, 1, 1, 7, 1, 2, 3, 2, 8, 1, 3, 4),
        )
    },
    "msh 4 text": {
        "a": msh(
            b"4.1 0 8",
            Entities=" ".join(map(str, ENTITIES)).encode(),
            Nodes=" ".join(map(str, NODES)).encode(),
            Elements=" ".join(map(str, ELEMENTS)).encode(),
        )
    },
    "msh 4 binary": {
        "a": msh(
            b"4.1 1 8\n\1\0\0\0",
            Entities=struct.pack("<4q" + 2 * "i6dqiq", *ENTITIES),
            Nodes=struct.pack("<4q3i5q12d", *NODES),
            Elements=struct.pack("<4q3i4q3i9q", *ELEMENTS),
        )
    },
}


def damaged(raw, rng):
    if rng.random() < 0.4:
        at = rng.randrange(len(raw) + 1)
        return (
            raw[:at] + rng.randbytes(rng.randrange(2)) + raw[at + rng.choice([0, 1, 1, 9, 999]) :]
        )
    pieces = re.split(rb"([\s;])", raw) if rng.random() < 0.7 else raw.splitlines(True) or [b""]
    at = rng.randrange(len(pieces))
    pieces[at] = rng.choice([*WORDS, b"", b"", 2 * pieces[at], rng.choice(pieces)])
    return b"".join(pieces)


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_damaged_file_gives_a_mesh_or_a_refusal(tmp_path, sample):
    files, rng = SAMPLES[sample], random.Random(0)
    reader = import_module(f"vemx.io.formats.{sample.split()[0]}")

    def read(changed):
        for name, raw in (files | changed).items():
            (tmp_path / name).write_bytes(raw)
        return checked(reader.read(tmp_path / name, []), [])

    assert read({}).points.tolist() == [[0, 0], [1, 0], [1, 1], [0, 1]]
    for _ in range(ROUNDS):
        name = rng.choice(list(files))
        raw = files[name]
        for _ in range(rng.randint(1, 3)):
            raw = damaged(raw, rng)
        try:
            read({name: raw})
        except ValueError as error:
            # A ValueError from within NumPy would tell the user nothing.
            assert isinstance(error, MeshError) or "text" in str(error), raw
