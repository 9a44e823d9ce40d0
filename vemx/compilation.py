"""The decorator of the numba kernels, and the cache that keeps them between runs.

numba's own cache notices a change only in a kernel's own file, not in a kernel that it calls. It
also numbers its files through an index, which two ranks that save at once can mix up. Here each
file is named by a hash of everything that its code depends on, so no index is needed.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from inspect import ismodule
from pathlib import Path
from typing import Any, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile


@cache
def _kernel_text(module: str, package: Path) -> bytes:
    """A module's source, if it belongs to the package and holds compiled code."""
    path = Path(getattr(sys.modules.get(module), "__file__", None) or "/")
    text = path.read_bytes() if path.is_relative_to(package) else b""
    return text if b"@compiled" in text or b"@intrinsic" in text else b""


@cache
def _kernel_sources(module: str, package: Path) -> str:
    """A hash of a module, and of those with compiled code that it uses, directly or not."""
    found = [module]
    for name in found:
        for value in vars(sys.modules[name]).values():
            home = value.__name__ if ismodule(value) else getattr(value, "__module__", "")
            if isinstance(home, str) and home not in found and _kernel_text(home, package):
                found.append(home)
    return sha256(b"".join(_kernel_text(name, package) for name in sorted(found))).hexdigest()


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
        sources = _kernel_sources(function.__module__, package)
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
