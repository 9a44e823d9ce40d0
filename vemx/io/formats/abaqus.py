"""Abaqus and CalculiX input files: nodes, elements, sets, surfaces, sections and instances.

meshio's reader lacks most plane elements, such as CPE4, keeps only the last block of nodes, and
gives the sets to the wrong blocks of elements.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from vemx.arrays import Array, Floats, Ints, offsets_of
from vemx.io.formats import solids
from vemx.io.formats.abaqus_cards import Card, cards
from vemx.io.formats.blocks import (
    LINE,
    NO_TAG,
    POLYGON,
    QUADRILATERAL,
    SOLID_CORNERS,
    TRIANGLE,
    Blocks,
    dimension,
    type_named,
)
from vemx.io.formats.elements import mesh_data
from vemx.io.formats.labels import one_tag_each, positions
from vemx.mesh.data import MeshError
from vemx.mesh.distribution import CellData

_SOLIDS = re.compile(r"(DCC|[ADQ]?C|EC|EMC|COH|F|GK)3D|SC[68]|CSS|CCL")
_LINES = re.compile(r"T[23]D|B[23]\d|RB?2D|RB3D|RAX|DCC?1D|D?SAX|PIPE")
_FACES = re.compile(r"CP[ES]|(D|A|DC)?CG?AX|(D|A|DC|EM)C2D|COH(2D|AX)|D?S\d|STRI|(SF)?M3D|R3D")
_SHAPES = {3: TRIANGLE, 6: TRIANGLE, 4: QUADRILATERAL, 8: QUADRILATERAL, 9: QUADRILATERAL}
_SOLID_NODES = {"tet": (4, 10), "pyramid": (5, 13), "wedge": (6, 15), "hex": (8, 20, 27)}
_SOLID_SHAPES = {n: type_named(name) for name, counts in _SOLID_NODES.items() for n in counts}
_CORNERS = {TRIANGLE: 3, QUADRILATERAL: 4} | SOLID_CORNERS
#: Keywords that make or move nodes or elements.
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system")
#: Each instance numbers its nodes and elements anew, so their labels get a multiple of this.
_STRIDE = 2**32


def _placed(points: Floats, instance: Card | None) -> Floats:
    """Points after an instance's translation, and then its rotation about an axis."""
    if instance is None or not instance.data.strip():
        return points
    from scipy.spatial.transform import Rotation

    lines = instance.lines()
    numbers = lines.floats(np.arange(lines.sizes.sum()))
    if lines.sizes.tolist() not in ([2], [3], [3, 7]):
        raise instance.error("expected 3 numbers that translate, and perhaps 7 that rotate.")
    points = points + np.append(numbers, 0)[:3]
    if len(lines) == 1:
        return points
    start, axis = numbers[3:6], numbers[6:9] - numbers[3:6]
    if not axis.any():
        raise instance.error("the two points on the axis of rotation are the same.")
    turn = Rotation.from_rotvec(np.radians(numbers[9]) * axis / np.linalg.norm(axis))
    return start + turn.apply(points - start)


class _Model:
    """What the cards define. Names are kept in lower case, as ``instance.name``.

    Attributes:
        blocks: The type, the labels and the nodes' labels of each block of elements.
        sets: The labels of the elements in each set.
        titles: The sets that could be tags, as they are spelt, by the keyword that made them.
        sides: The elements' labels and the number of their side, in each surface.
        materials: The sets that have a section, and its material.
    """

    def __init__(self, notes: list[str]) -> None:
        self.notes = notes
        self.labels: list[Ints] = []
        self.points: list[Floats] = []
        self.blocks: list[tuple[int, Ints, Ints]] = []
        self.sets: dict[str, list[Ints]] = defaultdict(list)
        self.titles: dict[str, dict[str, str]] = {"elset": {}, "element": {}}
        self.sides: dict[str, list[tuple[Ints, int]]] = defaultdict(list)
        self.materials: list[tuple[Ints, str]] = []
        self.scopes = {"": 0}

    def add(self, card: Card, instance: Card | None) -> None:
        """Take in a card of the whole model, or of an instance."""
        scope = (instance.parameters.get("name", "") if instance else "").lower()
        given = card.parameters
        if card.keyword.endswith("section") and "elset" in given:
            members = self._members(card, given["elset"], scope)
            self.materials.append((members, given.get("material", given["elset"])))
        if not card.data.strip():
            return
        if card.keyword in _GENERATORS or (
            card.keyword == "node" and given.get("system", "R") not in "Rr"
        ):
            raise card.error(
                f"*{card.keyword.upper()} computes nodes or elements, which is not supported. "
                "Import the file into Abaqus/CAE, and write it again."
            )
        if card.keyword == "node":
            self._add_nodes(card, scope, instance)
        elif card.keyword == "element":
            self._add_elements(card, scope)
        elif card.keyword == "elset":
            self._add_to_set(card, scope, self._listed(card, given.get("instance", scope).lower()))
        elif card.keyword == "surface" and given.get("type", "element").lower() == "element":
            self._add_surface(card, scope)

    def _base(self, scope: str) -> int:
        return _STRIDE * self.scopes.setdefault(scope, len(self.scopes))

    def _add_nodes(self, card: Card, scope: str, instance: Card | None) -> None:
        lines = card.lines()
        lines.require(np.arange(len(lines)), 3, "a node's number and its coordinates")
        listed = np.arange(1, 4) < lines.sizes[:, None]
        points = np.zeros((len(lines), 3))
        points[listed] = lines.floats((lines.first[:, None] + np.arange(1, 4))[listed])
        self.labels.append(self._base(scope) + lines.integers(lines.first))
        self.points.append(_placed(points, instance))

    def _add_elements(self, card: Card, scope: str) -> None:
        name = card.parameters.get("type", "").upper()
        if not any(family.match(name) for family in (_LINES, _FACES, _SOLIDS)):
            self.notes.append(f"Ignored the elements of type '{name}', which are not cells.")
            self.sets.setdefault(f"{scope}.{card.parameters.get('elset', '')}".lower(), [])
            return
        # A line that ends with a comma goes on in the next, unless all lines do.
        lines = card.lines()
        if re.search(r"\d[ \t]*(\n|$)", card.data):
            lines = Card("", {}, re.sub(r",\s*\n", ",", card.data), card.line).lines()
        width = lines.sizes[0]
        shapes = _SOLID_SHAPES if _SOLIDS.match(name) else _SHAPES
        kind = LINE if _LINES.match(name) and width > 2 else shapes.get(width - 1)
        for row in np.flatnonzero((lines.sizes != width) | (kind is None))[:1]:
            raise lines.error(row, f"the number of nodes does not fit the type {name}.")
        rows = self._base(scope) + lines.integers(np.arange(lines.sizes.sum())).reshape(-1, width)
        nodes = rows[:, 1:]
        if kind == LINE:  # A middle node lies between the ends, and a beam may add an orientation.
            quadratic = width > 3 and re.match(r"\w+[DX]3|(B|PIPE)[23]2|D?SAX2", name)
            nodes = nodes[:, [0, 2 if quadratic else 1]]
        self.blocks.append((kind or LINE, rows[:, 0], nodes))
        self._add_to_set(card, scope, rows[:, 0])

    def _members(self, card: Card, word: str, scope: str) -> Ints:
        """The labels of the elements that a number or a set's name stands for."""
        prefix, _, number = word.lower().rpartition(".")
        if number.isdecimal() and len(number) < 10 and (not prefix or prefix in self.scopes):
            return np.array([self._base(prefix or scope) + int(number)])
        for key in (f"{scope}.{word}".lower(), word.lower(), f".{word}".lower()):
            if key in self.sets:
                return np.unique(np.concatenate([np.zeros(0, np.int64), *self.sets[key]]))
        raise card.error(f"the element set '{word}' is not defined above this line.")

    def _listed(self, card: Card, scope: str) -> Ints:
        if re.search(r"[^\d\s,]", card.data):
            words = [word for row in card.rows() for word in row]
            return np.concatenate([self._members(card, word, scope) for word in words])
        lines = card.lines()
        if "generate" not in card.parameters:
            return self._base(scope) + lines.integers(np.arange(lines.sizes.sum()))
        # A range may be far longer than the mesh, so only the known labels are tested.
        known = np.sort(np.concatenate([np.zeros(0, np.int64), *(b[1] for b in self.blocks)]))
        lines.require(np.arange(len(lines)), 2, "the first and the last element")
        found = []
        for start, size in zip(lines.first, lines.sizes, strict=True):
            first, last, step = np.append(lines.integers(start + np.arange(size)), 1)[:3]
            first, last = self._base(scope) + first, self._base(scope) + last
            within = known[np.searchsorted(known, first) : np.searchsorted(known, last, "right")]
            found.append(within[(within - first) % max(step, 1) == 0])
        return np.concatenate(found)

    def _add_to_set(self, card: Card, scope: str, labels: Ints) -> None:
        if title := card.parameters.get("elset"):
            key = f"{scope}.{title}".lower()
            self.sets[key].append(labels)
            if "internal" not in card.parameters:
                self.titles[card.keyword].setdefault(key, title)

    def _add_surface(self, card: Card, scope: str) -> None:
        title = card.parameters.get("name", "")
        for word, *side in card.rows():
            if side and re.fullmatch("[SE][1-6]", side[0].upper()):
                self.sides[title].append((self._members(card, word, scope), int(side[0][1]) - 1))
            else:
                self.notes.append(
                    f"Ignored a part of the surface '{title}' without a side S1 to S6."
                )


def _model(path: Path, notes: list[str]) -> _Model:
    model, parts = _Model(notes), dict[str, list[Card]]()
    part: list[Card] | None = None
    instance: Card | None = None
    for card in cards(path):
        if card.keyword == "part":
            part = parts[card.parameters.get("name", "").lower()] = []
        elif card.keyword in ("endpart", "endinstance"):
            part = instance = None
        elif part is not None:
            part.append(card)
        elif card.keyword == "instance":
            instance, name = card, card.parameters.get("part", "")
            if name.lower() not in parts:
                raise card.error(f"the part '{name}' is not defined above this line.")
            for own in parts[name.lower()]:
                model.add(own, instance)
        else:
            model.add(card, instance)
    if part is not None or instance is not None:
        raise MeshError("The file is truncated: *End Part or *End Instance is missing.")
    if not model.blocks:  # Parts are also exported without an assembly.
        for name, own_cards in parts.items():
            for own in own_cards:
                model.add(own, Card("instance", {"name": name}, "", 0))
    if not model.blocks or not model.labels:
        raise MeshError("This is not a whole Abaqus mesh: it lacks *Node or *Element.")
    return model


def _set_names(model: _Model, labels: Ints, dim: int, top: int, notes: list[str]) -> Array:
    """The name of each element's smallest set. Sets made by *Elset go before those of *Element."""
    sets: dict[str, list[Ints]] = defaultdict(list)
    for titles in model.titles.values():
        for key, title in () if sets else titles.items():
            found = positions(labels, np.unique(np.concatenate(model.sets[key])))
            if (found >= 0).any():
                sets[title].append(found[found >= 0])
    members = {title: np.unique(np.concatenate(sets[title])) for title in sorted(sets)}
    # A set of everything, such as EALL, says nothing beside others.
    members = {t: m for t, m in members.items() if len(m) < len(labels)} or members
    if not members:
        return np.full(len(labels), "")
    numbers = np.arange(1, 1 + len(members)).repeat(list(map(len, members.values())))
    pairs = np.column_stack([np.concatenate(list(members.values())), numbers])
    names = [(title, dim, number) for number, title in enumerate(members, 1)]
    tags = one_tag_each(pairs, len(labels), dim, names, notes, top)
    return np.array(["", *members])[np.where(tags == NO_TAG, 0, tags)]


def read(path: Path, notes: list[str], tags: str | None = None) -> CellData:
    """Read all instances. Materials or else sets tag the cells, and surfaces or sets the facets."""
    model, blocks = _model(path, notes), Blocks()
    node_labels = np.concatenate(model.labels)
    declared = ["surface"]
    top = max(2, *(dimension(block[0]) for block in model.blocks))
    for dim in (top, top - 1):
        chosen = [block for block in model.blocks if dimension(block[0]) == dim]
        if not chosen:
            if dim == top:
                raise MeshError(
                    "The mesh has no cells: there are no plane, shell or solid elements."
                )
            continue
        labels = np.concatenate([block[1] for block in chosen])
        if len(np.unique(labels)) < len(labels):
            raise MeshError("Two elements have the same number. Renumber one of them.")
        kinds = np.concatenate([np.full(len(block[1]), block[0]) for block in chosen])
        sizes = np.concatenate([np.full(len(block[1]), block[2].shape[1]) for block in chosen])
        wanted = np.concatenate([block[2].ravel() for block in chosen])
        nodes = positions(node_labels, wanted)
        for label in wanted[nodes < 0][:1]:
            raise MeshError(f"An element has the node {label % _STRIDE}, which is not defined.")
        if dim < top:
            blocks.add(kinds, nodes, {"surface": _set_names(model, labels, dim, top, notes)}, sizes)
            continue
        names = np.array(["", *(name for _, name in model.materials)])
        sections = np.zeros(len(labels), np.int64)
        for number, (members, _) in enumerate(model.materials, 1):
            found = positions(labels, members)
            sections[found[found >= 0]] = number
        declared.append("material" if sections.any() else "elset")
        told = notes if (tags or declared[-1]) == "elset" else []
        values = {"material": names[sections], "elset": _set_names(model, labels, top, top, told)}
        blocks.add(kinds, nodes, values, sizes)
        starts = offsets_of(sizes)
        corners = np.concatenate([np.full(len(block[1]), _CORNERS[block[0]]) for block in chosen])
        counts = corners if top == 2 else solids.NUM_FACES[corners]
        # The smallest surface comes first, so that it wins a shared facet.
        for title in sorted(model.sides, key=lambda t: sum(len(m) for m, _ in model.sides[t])):
            cells = positions(labels, np.concatenate([m for m, _ in model.sides[title]]))
            sides = np.concatenate([np.full(len(m), side) for m, side in model.sides[title]])
            if (cells < 0).any() or (sides >= counts[cells]).any():
                raise MeshError(f"The surface '{title}' has a side that no element has.")
            if top == 2:
                ends = starts[cells, None] + (sides[:, None] + np.arange(2)) % corners[cells, None]
                blocks.add(LINE, nodes[ends], {"surface": title})
            else:
                lengths, rings = solids.faces_of(nodes, starts[cells], corners[cells], sides)
                blocks.add(POLYGON, rings, {"surface": title}, lengths)
    return mesh_data(blocks.arrays(np.concatenate(model.points), declared), notes, tags)
