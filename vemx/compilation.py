"""The decorator of the numba kernels, and the cache that keeps them between runs.

numba's own cache notices a change only in a kernel's own file, not in a kernel that it calls. It
also numbers its files through an index, which two ranks that save at once can mix up. Here each
file is named by a hash of everything that its code depends on, so no index is needed.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile


@cache
def _kernel_sources(package: str) -> str:
    """A hash of all the files of a package that hold compiled code."""
    texts = (path.read_bytes() for path in sorted(Path(package).rglob("*.py")))
    return sha256(b"".join(t for t in texts if b"@compiled" in t or b"@intrinsic" in t)).hexdigest()


class _HashedFiles(IndexDataCacheFile):
    """One file for each set of argument types. numba writes it under another name first."""

    def __init__(self, folder: str, stem: str, sources: str) -> None:
        super().__init__(folder, stem, sources)
        self._stem, self._sources = stem, sources

    def _file_name(self, key: Any) -> str:
        text = repr((key, self._sources, numba.__version__))
        return f"{self._stem}.{sha256(text.encode()).hexdigest()[:24]}.nbc"

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            return self._load_data(self._file_name(key))
        return None

    def save(self, key: Any, data: Any) -> None:
        self._save_data(self._file_name(key), data)


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any], package: Path) -> None:
        super().__init__(function)
        sources = _kernel_sources(str(package))
        self._cache_file = _HashedFiles(self.cache_path, self._impl.filename_base, sources)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # A full disk costs only the time to compile again.
            super().save_overload(sig, data)


def compiled[F: Callable[..., Any]](function: F, package: Path = Path(__file__).parent) -> F:
    """Compile with numba on first use, and keep the result where a cache can be written."""
    kernel = numba.njit(function, error_model="numpy")
    with suppress(RuntimeError):  # numba has found no folder that it may write to.
        kernel._cache = _KernelCache(function, package)
    return cast(F, kernel)
