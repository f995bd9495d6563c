"""How kernels are compiled and cached, and the one thread that their matrix products get."""

import hashlib
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import scipy.linalg.cython_blas  # noqa: F401 (numba's matrix products go to this library)
import threadpoolctl

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:12]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function, and cache it on disk if some folder is writable."""
    # numba watches only the function's own file, but the name is part of its cache key.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def _set_threads(library: Any, count: int) -> None:
    # Newer threadpoolctl lets only the first thread that asked change OpenBLAS's count, and
    # ignores the others. Their products would then round differently.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread(force=True)
    library.set_num_threads(count)


class _OneThread:
    """Holds BLAS to one thread inside a block. More would be slower on matrices this small.

    An inner block costs little, so a loop of many calls should have one around it.
    """

    def __init__(self) -> None:
        found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
        self._libraries = [each for each in found if "numpy" not in each.filepath] or found
        self._lock, self._users, self._before = threading.Lock(), 0, list[int]()
        self._own = threading.local()

    def __enter__(self) -> None:
        self._own.depth = getattr(self._own, "depth", 0) + 1
        if self._own.depth > 1:
            return
        with self._lock:
            counts = [library.get_num_threads() for library in self._libraries]
            self._before, self._users = self._before if self._users else counts, self._users + 1
            for library, count in zip(self._libraries, counts, strict=True):
                if count != 1:  # In every thread, as some libraries keep a count for each thread.
                    _set_threads(library, 1)

    def __exit__(self, *error: object) -> None:
        self._own.depth -= 1
        if self._own.depth:
            return
        with self._lock:
            self._users -= 1
            for library, count in zip(self._libraries, self._before, strict=True):
                if count != 1 and not self._users:
                    _set_threads(library, count)


one_thread = _OneThread()
