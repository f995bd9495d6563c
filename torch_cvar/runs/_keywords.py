"""An environment's keyword arguments as JSON, without changing their types.

A value that JSON would change becomes `{"$python": kind, "value": ...}`. Encoding leaves that form
as it is, so it can also be typed in a flag or a file of options.
"""

import math
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date, datetime, time, timezone
from pathlib import Path
from typing import Any

from torch_cvar._errors import OptionError

_TAG, _UNSTORED = "$python", "not stored"
_MOST_VALUES = 1000  # Of an array. A larger one is data, which a run should not pass on.
_COLLECTIONS, _TIMES = (tuple, set, frozenset), (date, datetime, time)
_DECODERS: dict[str, Callable[[Any], Any]] = {
    **{kind.__name__: kind for kind in (*_COLLECTIONS, dict, float, Path)},
    **{kind.__name__: kind.fromisoformat for kind in _TIMES},
    "numpy scalar": lambda parts: _array(*parts)[()],
    "numpy array": lambda parts: _array(*parts),
}


def encoded_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Of a value that cannot be stored, only the name of its type and any checksum are kept."""
    result = {}
    for name, value in keywords.items():
        try:
            result[name] = _encoded(value)
        except TypeError:
            result[name] = _tagged(_UNSTORED, type(value).__name__) | _checksum(value)
    return result


def is_unstored(value: Any) -> bool:
    return type(value) is dict and value.get(_TAG) == _UNSTORED


def decoded_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """A value with nothing encoded in it stays the same object."""
    result = {}
    for name, value in keywords.items():
        if is_unstored(value):
            raise OptionError(
                f"the environment's keyword {name!r} was a {value.get('value')}, which a run "
                "cannot store. Pass it again from Python, in env_kwargs="
            )
        try:
            result[name] = _decoded(value)
        except (KeyError, TypeError, ValueError):
            raise OptionError(f"cannot read the keyword {name!r} from {value!r:.200}") from None
    return result


def _checksum(value: Any) -> dict[str, int]:
    """Of an array or a table of numbers, so that a resume can refuse other data."""
    with suppress(AttributeError, RuntimeError, TypeError, ValueError):
        if not (numbers := value.__array__()).dtype.hasobject:
            return {"checksum": zlib.crc32(numbers.tobytes())}
    return {}


def _array(values: Any, dtype: str) -> Any:
    import numpy as np  # `--help` reads this module, and should not wait for NumPy.

    return np.array(values, dtype)


def _tagged(kind: str, value: Any) -> dict[str, Any]:
    return {_TAG: kind, "value": value}


def _encoded(value: Any) -> Any:
    kind = type(value)  # Exactly, since a subclass may behave otherwise.
    if kind is float and math.isnan(value):  # It would not equal itself on resuming.
        return _tagged("float", "nan")
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is list:
        return [*map(_encoded, value)]
    if kind is dict and all(type(key) is str for key in value):
        return {key: _encoded(each) for key, each in value.items()}
    if kind is dict:
        return _tagged("dict", _encoded([*map(list, value.items())]))
    if kind in _COLLECTIONS:  # A set's order differs between processes.
        items = _encoded(list(value))
        return _tagged(kind.__name__, items if kind is tuple else sorted(items, key=repr))
    if kind is type(Path()):
        return _tagged("Path", str(value))
    fixed_zone = kind in _TIMES and isinstance(getattr(value, "tzinfo", None), timezone | None)
    if fixed_zone and not getattr(value, "fold", 0):
        return _tagged(kind.__name__, value.isoformat())
    of_numpy = kind.__module__ == "numpy" and hasattr(value, "dtype") and kind.__name__ != "matrix"
    if of_numpy and value.dtype.kind in "biufU" and 0 < value.size <= _MOST_VALUES:
        name = "numpy array" if kind.__name__ == "ndarray" else "numpy scalar"
        return _tagged(name, [_encoded(value.tolist()), value.dtype.str])
    raise TypeError(kind)


def _has_tags(value: Any) -> bool:
    if type(value) is dict:
        return _TAG in value or any(map(_has_tags, value.values()))
    return type(value) is list and any(map(_has_tags, value))


def _decoded(value: Any) -> Any:
    if not _has_tags(value):
        return value
    if type(value) is list:
        return [*map(_decoded, value)]
    if _TAG in value:
        return _DECODERS[value[_TAG]](_decoded(value["value"]))
    return {key: _decoded(each) for key, each in value.items()}
