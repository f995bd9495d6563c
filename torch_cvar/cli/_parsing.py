"""tyro, with errors of one line, and the checks that several commands share."""

import io
import json
import math
import os
import re
import shlex
import tempfile
from contextlib import redirect_stderr
from dataclasses import MISSING, Field, dataclass, field, fields
from pathlib import Path
from typing import Any, get_args, get_origin

import tyro
from tyro.constructors import ConstructorRegistry, PrimitiveConstructorSpec, PrimitiveTypeInfo

from torch_cvar.cli._values import value_of
from torch_cvar.runs import MOST_JUDGED, OptionError, checked_options, declared_types, flag, nearest

_REGISTRY = ConstructorRegistry()


@_REGISTRY.primitive_rule
def _json_object(kind: PrimitiveTypeInfo) -> PrimitiveConstructorSpec[Any] | None:
    if get_origin(kind.type) is not dict:
        return None
    return PrimitiveConstructorSpec(
        nargs=1,
        metavar="JSON",
        instance_from_str=lambda words: json.loads(words[0]),
        is_instance=lambda value: isinstance(value, dict),
        str_from_instance=lambda value: [json.dumps(value)],
    )


@_REGISTRY.primitive_rule
def _path(kind: PrimitiveTypeInfo) -> PrimitiveConstructorSpec[Any] | None:
    """A shell leaves the tilde of `--run-dir=~/a` as it is."""
    if kind.type is not Path:
        return None
    return PrimitiveConstructorSpec(
        nargs=1,
        metavar="PATH",
        instance_from_str=lambda words: Path(os.path.expanduser(words[0])),
        is_instance=lambda value: isinstance(value, Path),
        str_from_instance=lambda value: [str(value)],
    )


@dataclass(frozen=True, kw_only=True)
class Subject:
    """The flags that say which of a run's policies to play, and where."""

    best: bool = False
    """Take the run's best policy, in place of its last."""
    env: str | None = None
    """Play this environment: an id or file.py:Class. None is the run's."""
    env_kwargs: dict[str, Any] = field(default_factory=dict)
    """Replace these of the environment's keyword arguments, as JSON."""
    conditions: str | None = None
    """Replace these of the run's conditions, as in "surge=Bernoulli(0.01)"."""
    for_alpha: float | None = None
    """In a run of --objective frontier, play with the best cap for this tail."""

    def subject(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(Subject)}

    def environment_words(self) -> list[str]:
        kwargs = ["--env-kwargs", json.dumps(self.env_kwargs)] if self.env_kwargs else []
        kwargs += ["--conditions", self.conditions] if self.conditions else []
        kwargs += [] if self.for_alpha is None else ["--for-alpha", str(self.for_alpha)]
        return (["--env", self.env] if self.env else []) + kwargs


def parse(flags: Any, command: str, arguments: list[str], **options: Any) -> Any:
    """An instance of the dataclass `flags`. The options are tyro's."""
    report = io.StringIO()
    if not asks_for_help(arguments):
        arguments = _checked(flags, command, arguments, options.get("return_unknown_args", False))
    try:
        with redirect_stderr(report):
            return tyro.cli(
                flags,
                prog=f"torch-cvar {command}",
                args=arguments,
                registry=_REGISTRY,
                config=(tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone),
                **options,
            )
    except SystemExit as stop:
        if not stop.code:
            raise
    raise OptionError(f"cannot read {shlex.join(arguments)}. See torch-cvar {command} --help")


def asks_for_help(arguments: list[str]) -> bool:
    return "--help" in arguments or "-h" in arguments


def _checked(flags: Any, command: str, arguments: list[str], allow_others: bool) -> list[str]:
    """The arguments with each number spelled out, once none is left that tyro would refuse."""
    kinds, needed = declared_types(flags), [x for x in fields(flags) if _is_positional(x)]
    names = {flag(name): name for name in kinds if name not in {x.name for x in needed}}
    checked, positional, rest = [], [], list(arguments)
    while rest and (word := rest.pop(0)) != "--":
        called, equals, first = word.partition("=")
        name = names.get(called.replace("_", "-"))
        if name is None and _is_flag(word) and not allow_others:
            raise OptionError(f"torch-cvar {command} has no flag {called}{nearest(called, names)}")
        if name is None:
            checked.append(word)
            positional.append(word)
            continue
        kind, values = kinds[name], [first] if equals else []
        most = 0 if kind is bool else math.inf if get_origin(kind) is tuple else 1
        while rest and len(values) < most and not _is_flag(rest[0]):
            values.append(rest.pop(0))
        if len(values) > most or (most == 1 and not values):
            raise OptionError(f"{called} {'needs a' if most else 'takes no'} value")
        if kind in (int, float) or get_origin(kind) is tuple:
            each = get_args(kind)[0] if get_args(kind) else kind
            values = [str(value_of(text, name, each, called)) for text in values]
        elif values:
            value_of(values[0], name, kind, called)
        checked += [f"{called}={values[0]}"] if most == 1 else [called, *values]
    positional += rest
    several = any(get_origin(_positional_type(part)) is list for part in needed)
    if needed and not positional:
        what = "a run folder or other policy" if "vec_normalize" in kinds else "a run folder"
        raise OptionError(f"name {what}, as in torch-cvar {command} runs/NAME")
    if len(positional) > len(needed) and not (several or allow_others):
        extra = positional[len(needed)]
        raise OptionError(f"did not expect {extra!r}. See torch-cvar {command} --help")
    return checked + (["--", *rest] if rest else [])


def _is_positional(part: Field[Any]) -> bool:
    return part.default is MISSING and part.default_factory is MISSING


def _positional_type(part: Field[Any]) -> Any:
    return get_args(part.type)[0]


def _is_flag(word: str) -> bool:
    return re.match(r"--|-[A-Za-z]$", word) is not None


def with_progress() -> Any:
    """A block whose evaluations show their progress, in a log too."""
    from torch_cvar.evaluation import OnStandardError, showing_progress

    return showing_progress(OnStandardError())


def check_sampling(flags: Any) -> None:
    """Check the flags of a command that plays fresh episodes."""
    if flags.episodes is not None and not 0 < flags.episodes <= MOST_JUDGED:
        raise OptionError(
            f"--episodes must be positive and at most {MOST_JUDGED:,}, got {flags.episodes:,}"
        )
    given = {name: getattr(flags, name) for name in ("alpha", "seed")}
    checked_options({name: value for name, value in given.items() if value is not None})


def output_path(path: Path, *suffixes: str, name: str = "output") -> Path:
    """Check, before any long work, that the file can be written."""
    if path.suffix.lower() not in suffixes or os.path.isdir(path):
        raise OptionError(f"{flag(name)} must be a {' or '.join(suffixes)} file, got {path}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise OptionError(f"cannot write {path}: {error.strerror}") from error
    return path
