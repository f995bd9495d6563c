"""Values as people type them: `500k`, `1e6` and `5%`."""

import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal, DecimalException
from pathlib import Path
from typing import Any

from torch_cvar._text import typed_number

_MULTIPLES = {"k": 10**3, "K": 10**3, "m": 10**6, "M": 10**6, "G": 10**9}
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(,[0-9]{3})+")
_MOST_DIGITS = 100


def _whole_number(text: str) -> int:
    digits = text.strip()
    if _GROUPED.fullmatch(digits) or re.fullmatch(r"[+-]?[0-9]+", digits):
        return int(digits.replace(",", ""))  # Exactly, however long: it may be a seed.
    multiple = _MULTIPLES.get(digits[-1:], 1)
    with suppress(DecimalException):
        number = Decimal(digits[:-1] if multiple > 1 else digits) * multiple
        if number.is_finite() and number.adjusted() <= _MOST_DIGITS and number == int(number):
            return int(number)
    raise ValueError(f"must be a whole number, such as 2000, 500k or 1e6, got {text!r}")


def _json_object(text: str) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(value := json.loads(text), dict):
            return value
    raise ValueError(f"""must be a JSON object, such as '{{"size": 8}}', got {text!r}""")


READERS: dict[Any, Callable[[str], Any]] = {
    int: _whole_number,
    float: typed_number,
    dict: _json_object,
    Path: lambda text: Path(os.path.expanduser(text)),  # A shell leaves `--run-dir=~/a` as it is.
}
