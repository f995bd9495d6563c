"""Declaring an option with its checks, and checking values against such declarations."""

import difflib
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import field, fields
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, get_args, get_origin

from torch_cvar._errors import LEAST_ALPHA, OptionError


class Range(NamedTuple):
    wanted: str
    holds: Callable[[Any], bool]


POSITIVE = Range("positive", lambda x: x > 0)
NOT_NEGATIVE = Range("zero or more", lambda x: 0 <= x < math.inf)
FINITE = Range("finite", math.isfinite)
TAIL = Range(
    f"in (0, 1], the mass of the worst tail, and at least {LEAST_ALPHA:g}",
    lambda x: LEAST_ALPHA <= x <= 1,
)
SHARE = Range("in [0, 1]", lambda x: 0 <= x <= 1)
NOT_EMPTY = Range("a run or a rule", lambda x: bool(x.strip()))


def option(
    default: Any,
    help: str,
    allowed: Range | None = None,
    *,
    most: int | None = None,
    needs: dict[str, Any] | None = None,
    zero_is_off: bool = False,
    adjustable: bool = False,
    main: bool = False,
) -> Any:
    """A dataclass field.

    Args:
        default: Its value in the default run.
        help: For `--help` and the API reference.
        allowed: The values that have a meaning.
        most: A limit above real use, past which memory would run out. Stored runs are exempt.
        needs: The values that other options must have, for this one to have an effect.
        zero_is_off: Whether 0 or False turns it off, and so needs nothing.
        adjustable: Whether a resumed run may change it.
        main: Whether `--help` shows it. `--help-all` shows every option.
    """
    rules: dict[str, Any] = {
        "allowed": allowed,
        "most": most,
        "needs": needs or {},
        "zero_is_off": zero_is_off,
    }
    rules |= {"help": help, "adjustable": adjustable, "main": main}
    if isinstance(default, dict):
        return field(default_factory=default.copy, metadata=rules)
    return field(default=default, metadata=rules)


def rules_of(kind: Any, rule: str) -> dict[str, Any]:
    """One of `option`'s arguments, for each field that has it."""
    return {part.name: part.metadata[rule] for part in fields(kind) if part.metadata.get(rule)}


def flag(name: str) -> str:
    return "--" + {"limits": "limit", "costs": "cost"}.get(name, name).replace("_", "-")


def nearest(name: str, known: Iterable[str]) -> str:
    """For the end of a message: the known name that was probably meant, if any is close."""
    return "".join(f". Try {g!r}" for g in difflib.get_close_matches(name, list(known), 1))


def without_none(kind: Any) -> Any:
    return get_args(kind)[0] if NoneType in get_args(kind) else kind


def declared_types(kind: Any) -> dict[str, Any]:
    return {part.name: without_none(part.type) for part in fields(kind)}


def _converted(value: Any, kind: Any) -> Any:
    """The value as plain Python of this type, or a TypeError that says what it should be."""
    if NoneType in get_args(kind) or isinstance(kind, UnionType):
        return None if value is None else _converted(value, get_args(kind)[0])
    if get_origin(kind) is Literal:
        if value not in get_args(kind):
            raise TypeError(f"one of {', '.join(get_args(kind))}")
        return value
    if get_origin(kind) is tuple and isinstance(value, list | tuple):
        return tuple(_converted(item, get_args(kind)[0]) for item in value)
    if get_origin(kind) is dict and isinstance(value, Mapping):
        if not all(isinstance(name, str) for name in value):
            raise TypeError("a dict with text for its keys")
        return dict(value)
    if kind is int and isinstance(value, float) and value.is_integer():  # As in 1e6.
        return int(value)
    accepted = {int: Integral, float: Real, bool: bool, str: str}.get(kind, ())
    if not isinstance(value, accepted) or (isinstance(value, bool) and kind is not bool):
        raise TypeError(f"of type {kind.__name__}")
    return float(str(value)) if kind is float else kind(value)  # By text: float32's 0.05 is 0.05.


def checked_values(kind: Any, options: Mapping[str, Any], *, limited: bool) -> dict[str, Any]:
    """The options as plain values, once each is known to be of the right name, type and range."""
    declared, checked = {part.name: part for part in fields(kind)}, {}
    for name, given in options.items():
        if name not in declared:
            raise OptionError(f"there is no option {name!r}{nearest(name, declared)}")
        try:
            checked[name] = value = _converted(given, declared[name].type)
        except TypeError as wanted:
            raise OptionError(f"{flag(name)} must be {wanted}, got {given!r}") from None
        allowed, most = (declared[name].metadata.get(rule) for rule in ("allowed", "most"))
        if value is not None and allowed and not allowed.holds(value):
            raise OptionError(f"{flag(name)} must be {allowed.wanted}, got {value!r}")
        total, what = (
            (sum(value), "add up to") if isinstance(value, tuple) and most else (value, "be")
        )
        if value is not None and limited and most and total > most:
            raise OptionError(f"{flag(name)} must {what} at most {most:,}, got {total:,}")
    return checked
