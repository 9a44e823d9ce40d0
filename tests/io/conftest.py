import warnings

import pytest

from vemx import read_sensors
from vemx.parallel import VemxWarning, on_root


@pytest.fixture
def read(folder, comm):
    """Reads the content of a file of sensors, and gives the readings and the warnings."""

    def read(content, **options):
        raw = content.encode() if isinstance(content, str) else content
        on_root(comm, lambda: (folder / "table.csv").write_bytes(raw))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            readings = read_sensors(folder / "table.csv", comm, **options)
        assert all(issubclass(w.category, VemxWarning) for w in caught)
        return readings, [str(w.message) for w in caught]

    return read
