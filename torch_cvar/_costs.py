"""Costs and their limits, as users give them and as the plain data that a run stores.

That data has a list for each cost's name: its limit, and then any alpha of its own.
"""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

from torch_cvar._errors import OptionError
from torch_cvar._options import TAIL
from torch_cvar._text import typed_number

MOST_LIMITS = 16
_TYPED = re.compile(r"([^=>]+?)\s*<?=\s*([^=@]+)(?:@([^=@]+))?")


class Cost(NamedTuple):
    """A key of each step's info, to be summed over the episode."""

    name: str
    limit: float | None = None
    alpha: float | None = None  # None is that of the return.


def costs_of(limits: Mapping[str, list[float]] | None, names: Iterable[str]) -> list[Cost]:
    """Those with a limit come first."""
    limited = {name: Cost(name, *numbers) for name, numbers in (limits or {}).items()}
    return [*limited.values(), *(Cost(name) for name in names if name not in limited)]


def with_alphas(limits: Mapping[str, list[float]] | None, alpha: float) -> dict[str, list[float]]:
    """Each limit that has no alpha of its own gets this one."""
    return {name: [*numbers, alpha][:2] for name, numbers in (limits or {}).items()}


def merged_limits(*layers: Mapping[str, list[float]] | None) -> dict[str, list[float]]:
    """A later limit replaces an earlier one of its name, but keeps that one's alpha by default."""
    merged: dict[str, list[float]] = {}
    for name, numbers in (item for layer in layers for item in (layer or {}).items()):
        merged[name] = [*numbers, *merged.get(name, [])[1:]][:2]
    return merged


def plain_costs(given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    names = [*given] if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if isinstance(given, Mapping) or not all(isinstance(name, str) for name in names):
        raise OptionError(f"costs must be keys of the info, as in ['backlog'], got {given!r}")
    return tuple(dict.fromkeys(filter(None, names)))


def plain_limits(given: Any) -> dict[str, list[float]] | None:
    """From a dict, or from texts such as `backlog=40` and `crashes=0.02@100%`."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        pairs = [*given.items()]
    else:
        texts = given if isinstance(given, list | tuple) else [given]
        pairs = [_typed(text) for text in texts if text != ""]
    limits: dict[str, list[float]] = {}
    for name, value in pairs:
        if not isinstance(name, str) or not name:
            raise OptionError(f"a limit must be named by a key of the info, got {name!r}")
        if name in limits:
            raise OptionError(f"the cost {name!r} has two limits. For both, give it two keys")
        limits[name] = _checked(name, _typed(f"_={value}")[1] if isinstance(value, str) else value)
    if len(limits) > MOST_LIMITS:
        raise OptionError(f"there may be at most {MOST_LIMITS} limits, got {len(limits):,}")
    return limits or None


def typed_limits(limits: Mapping[str, list[float]] | None) -> str:
    """As they would be given on the command line."""
    texts = (f"{name}={'@'.join(f'{x:g}' for x in own)}" for name, own in (limits or {}).items())
    return " ".join(texts) or "unset"


def _typed(text: Any) -> tuple[str, list[float]]:
    if not (isinstance(text, str) and (found := _TYPED.fullmatch(text.strip()))):
        raise OptionError(
            "a limit must be NAME=LIMIT or NAME=LIMIT@ALPHA, as in backlog=40 or "
            f"crashes=0.02@100%, or a dict of them in Python. Got {text!r}"
        )
    try:
        return found[1], [typed_number(part) for part in found.groups()[1:] if part]
    except ValueError as error:
        raise OptionError(f"in the limit {text!r}, each figure {error}") from None


def _checked(name: str, value: Any) -> list[float]:
    given = [*value] if isinstance(value, list | tuple) else [value]
    given = [each.item() if getattr(each, "ndim", None) == 0 else each for each in given]
    with suppress(ValueError):
        given = [typed_number(each) if isinstance(each, str) else each for each in given]
    is_number = (
        isinstance(x, Real) and not isinstance(x, bool) and math.isfinite(x) for x in given
    )
    if len(given) not in (1, 2) or not all(is_number):
        raise OptionError(
            f"the limit on {name!r} must be a finite number, or that and an alpha, got {value!r}"
        )
    if given[1:] and not TAIL.holds(given[1]):
        raise OptionError(
            f"the alpha of the limit on {name!r} must be {TAIL.wanted}, got {given[1]}"
        )
    return [*map(float, given)]
