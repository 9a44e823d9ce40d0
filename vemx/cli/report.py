"""What a command prints."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from vemx.arrays import Floats, format_point


@dataclass
class Report:
    """The same facts twice: as the members of a JSON object, and as labelled rows."""

    members: dict[str, Any] = field(default_factory=dict)
    rows: list[tuple[str, str]] = field(default_factory=list)
    #: A table that is printed below the rows.
    footer: str = ""

    def add(self, **facts: Any) -> None:
        """Add numbers or words to both the members and the rows."""
        self.members |= facts
        for key, value in facts.items():
            if value is not None:
                text = f"{value:.6g}" if isinstance(value, float) else str(value)
                self.rows.append((key.replace("_", " "), text))

    def add_probes(self, name: str, points: Sequence[Sequence[float]], values: Floats) -> None:
        """Add the values of a function at points."""
        self.members["probes"] = values.tolist()
        for point, value in zip(points, values, strict=True):
            self.rows.append((name + format_point(point), f"{value:.8g}"))

    def json(self) -> str:
        """The members as one line of JSON, with all digits."""
        return json.dumps(self.members, allow_nan=False)

    def text(self) -> str:
        """The rows as two aligned columns."""
        width = max(len(label) for label, _ in self.rows) + 2
        lines = [f"{label:<{width}}{value}" for label, value in self.rows]
        return "\n".join([*lines, "", self.footer] if self.footer else lines)
