"""Values as people type them: `500k`, `1e6` and `5%`."""

import json
import re
from decimal import Decimal, DecimalException
from typing import Any, Literal, get_args, get_origin

from torch_cvar.runs import OptionError

_MULTIPLES = {"k": 10**3, "K": 10**3, "m": 10**6, "M": 10**6, "G": 10**9}
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(,[0-9]{3})+")
_SHARES = "alpha", "for_alpha", "alpha_start", "cvar_weight", "values"  # They may be percentages.
_MOST_DIGITS = 100


def value_of(text: str, name: str, kind: Any, called: str) -> Any:
    """The value of the option `name`, which messages refer to as `called`."""
    try:
        if kind is int:
            wanted = "a whole number, such as 2000, 500k or 1e6"
            return _count(text.strip())
        if kind is float:
            wanted = "a number" + ", such as 0.05 or 5%" * (name in _SHARES)
            percent = name in _SHARES and text.strip().endswith("%")
            return float(Decimal(text.strip()[:-1]) / 100) if percent else float(text)
        if get_origin(kind) is dict:
            wanted = """a JSON object, such as '{"size": 8}'"""
            if not isinstance(value := json.loads(text), dict):
                raise ValueError
            return value
        if get_origin(kind) is Literal and text not in get_args(kind):
            wanted = f"one of {', '.join(get_args(kind))}"
            raise ValueError
    except (ValueError, DecimalException):
        raise OptionError(f"{called} must be {wanted}, got {text!r}") from None
    return text


def _count(text: str) -> int:
    if _GROUPED.fullmatch(text):
        return int(text.replace(",", ""))
    if re.fullmatch(r"[+-]?[0-9]+", text):  # Exactly, however long: it may be a seed.
        return int(text)
    multiple = _MULTIPLES.get(text[-1:], 1)
    number = Decimal(text[:-1] if multiple > 1 else text) * multiple
    if not number.is_finite() or number.adjusted() > _MOST_DIGITS or number != int(number):
        raise ValueError
    return int(number)
