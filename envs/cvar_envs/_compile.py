"""The two numba decorators that every kernel uses.

Kernels are serial and release the GIL, so callers thread them with a Python pool: numba's own pool
changes torch's thread count and does not survive a fork. They never allocate, which lets numba drop
its reference counting from the inner loops.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def _source_digest() -> str:
    """A digest of the private modules, which hold all the compiled code and its tables."""
    sources = sorted(Path(__file__).parent.rglob("_[a-z]*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


_DIGEST = _source_digest()


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, into its callers."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    # numba watches only the kernel's own file. The name is part of its cache key, so this makes a
    # change in any file that the kernel calls count too.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder is writable: compile in each process.
        return numba.njit(**_OPTIONS)(function)
