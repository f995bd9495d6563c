"""Training options as a TOML file."""

import json
import tomllib
from pathlib import Path
from typing import Any, get_args, get_origin

import tomli_w

from torch_cvar._errors import OptionError
from torch_cvar._options import nearest
from torch_cvar._text import read_text
from torch_cvar.cli._values import READERS

_PATHS = "env", "run_dir", "init_from", "scenarios"
_BACKSLASHES = "Put a Windows path in single quotes, or write it with /"


def read_options(path: Path, kinds: dict[str, Any]) -> dict[str, Any]:
    """The file's options, given each option's type. Text is read as a flag's would be."""
    if not (options := _parsed(path)):
        raise OptionError(f"{path} has no options in it")
    for name, value in options.items():
        if name not in kinds:
            raise OptionError(f"{path}: there is no option {name!r}{nearest(name, kinds)}")
        # In double quotes, "runs\new" is valid TOML, and holds a line break.
        if name in _PATHS and isinstance(value, str) and any(char < " " for char in value):
            raise OptionError(f"{path}: {name} holds an escape sequence. {_BACKSLASHES}")
        options[name] = _typed(value, name, kinds[name], f"{path}: {name}")
    return options


def as_toml(options: dict[str, Any]) -> str:
    """TOML has no null, so keywords that hold one are written as JSON text."""
    written = {}
    for name, value in options.items():
        try:
            tomli_w.dumps({name: value})
        except TypeError:
            written[name] = json.dumps(value)
        else:
            written[name] = value
    return tomli_w.dumps(written)


def _parsed(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text := read_text(path))
    except tomllib.TOMLDecodeError as error:
        advice = _BACKSLASHES if "\\" in text else 'Text needs quotes, as in alpha = "5%"'
        raise OptionError(f"{path} is not valid TOML: {error}. {advice}") from None


def _typed(value: Any, name: str, kind: Any, called: str) -> Any:
    if name in ("scenarios", "limits"):
        return value
    if get_origin(kind) is tuple:
        items = value if isinstance(value, list) else [value]
        return tuple(_typed(item, name, get_args(kind)[0], called) for item in items)
    if name == "conditions" and isinstance(value, dict):
        return value
    if kind is bool:
        if not isinstance(value, bool):
            raise OptionError(f"{called} must be true or false, without quotes, got {value!r}")
        return value
    if get_origin(kind) is dict and isinstance(value, dict):
        return value
    if kind in (str, Path) and not isinstance(value, str):
        raise OptionError(f"{called} must be text in quotes, got {value!r}")
    try:
        return READERS.get(get_origin(kind) or kind, str)(str(value))
    except ValueError as error:
        raise OptionError(f"{called} {error}") from None
