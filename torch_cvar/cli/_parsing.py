"""Reading a command's flags with tyro, and the flags and checks that several commands share."""

import json
import os
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_args, get_origin

import tyro
from tyro.constructors import ConstructorRegistry, PrimitiveConstructorSpec, PrimitiveTypeInfo

from torch_cvar._errors import OptionError
from torch_cvar._options import flag, without_none
from torch_cvar.cli._values import READERS
from torch_cvar.runs import MOST_JUDGED, checked_options

_REGISTRY = ConstructorRegistry()
_REPEATABLE = "--limit", "--cost"
_METAVARS = {int: "INT", float: "FLOAT", dict: "JSON", Path: "PATH", str: "STR"}


@_REGISTRY.primitive_rule
def _as_people_type_them(wanted: PrimitiveTypeInfo) -> PrimitiveConstructorSpec[Any] | None:
    kind = without_none(wanted.type)
    if get_origin(kind) is tuple:
        item = get_args(kind)[0]
        return PrimitiveConstructorSpec(
            nargs="*",
            metavar=f"[{_METAVARS[item]} ...]",
            instance_from_str=lambda words: tuple(map(READERS.get(item, str), words)),
            is_instance=lambda value: isinstance(value, tuple | None),
            str_from_instance=lambda value: list(map(str, value or ())),
        )
    if (kind := get_origin(kind) or kind) not in READERS:
        return None
    return PrimitiveConstructorSpec(
        nargs=1,
        metavar=_METAVARS[kind],
        instance_from_str=lambda words: READERS[kind](words[0]),
        is_instance=lambda value: isinstance(value, kind | int | None),
        str_from_instance=lambda value: [json.dumps(value) if kind is dict else str(value)],
    )


@dataclass(frozen=True, kw_only=True)
class Subject:
    """The flags that say which of a run's policies to play, how and where."""

    best: bool = False
    """In a run that has not chosen its result, take the best policy so far."""
    last: bool = False
    """Take the run's last policy, in place of its result."""
    env: str | None = None
    """Play this environment: an id or file.py:Class. None is the run's."""
    env_kwargs: dict[str, Any] = field(default_factory=dict)
    """Replace these of the environment's keyword arguments, as JSON."""
    conditions: str | None = None
    """Replace these of the run's conditions, as in "surge=Bernoulli(0.01)"."""
    scenarios: str | None = None
    """START:STOP, a file, or a run's training or validation part. None is a run's test part."""
    for_alpha: float | None = None
    """In a run of --objective frontier, play with the best cap for this tail."""
    greedy: bool = False
    """Take each step's likeliest action. By default, a run's result plays as it was chosen."""
    sampled: bool = False
    """Sample the actions, as training does."""

    def check(self) -> None:
        for first, second in ("greedy", "sampled"), ("best", "last"):
            if getattr(self, first) and getattr(self, second):
                raise OptionError(f"give --{first} or --{second}, not both")

    @property
    def plays_greedily(self) -> bool | None:
        return self.greedy if self.greedy or self.sampled else None

    def subject(self) -> dict[str, Any]:
        """As the options of `Run.sampler`."""
        names = "best", "last", "env", "env_kwargs", "conditions", "scenarios", "for_alpha"
        return {name: getattr(self, name) for name in names}

    def environment_words(self) -> list[str]:
        kwargs = ["--env-kwargs", json.dumps(self.env_kwargs)] if self.env_kwargs else []
        kwargs += ["--conditions", self.conditions] if self.conditions else []
        kwargs += [f"--scenarios={self.scenarios}"] if self.scenarios else []
        kwargs += [] if self.for_alpha is None else ["--for-alpha", str(self.for_alpha)]
        return (["--env", self.env] if self.env else []) + kwargs


@dataclass(frozen=True, kw_only=True)
class Sample(Subject):
    """The flags of a command that plays fresh episodes."""

    episodes: int | None = None
    """None is one for each scenario, or as many as the run's closing evaluation, or 10,000."""
    alpha: float | None = None
    """The share in the worst tail. None is --for-alpha, or the run's, or else 0.05."""
    seed: int = 0
    """Fixes the episodes."""
    cost: tuple[str, ...] = ()
    """Also sum these keys of each step's info, and show their tails."""
    limit: tuple[str, ...] = ()
    """The same, with limits to judge: backlog=40, or crashes=0.02@100% for a mean."""

    def costs(self) -> dict[str, Any]:
        """As training options."""
        return checked_options({"costs": self.cost, "limits": self.limit})

    def environment_words(self) -> list[str]:
        given = {"--cost": self.cost, "--limit": self.limit}
        return super().environment_words() + [x for k, v in given.items() if v for x in (k, *v)]

    def check(self) -> None:
        super().check()
        if self.episodes is not None and not 0 < self.episodes <= MOST_JUDGED:
            raise OptionError(
                f"--episodes must be positive and at most {MOST_JUDGED:,}, got {self.episodes:,}"
            )
        self.costs()
        given = {"alpha": self.alpha, "seed": self.seed}
        checked_options({name: value for name, value in given.items() if value is not None})


def gathered(arguments: list[str]) -> list[str]:
    """With all the values of each of `_REPEATABLE` behind one flag. tyro would keep the last."""
    words: list[str] = []
    values: dict[str, list[str]] = {}
    target = words
    for word in arguments:
        name, _, value = word.partition("=")
        if (name := name.removesuffix("s")) in _REPEATABLE:
            target = values.setdefault(name, [])
            target += [value] * bool(value)
        else:
            target = words if word.startswith("-") else target
            target.append(word)
    return words + [word for name, given in values.items() for word in (name, *given)]


def parse(flags: Any, command: str, arguments: list[str], **options: Any) -> Any:
    """An instance of the dataclass `flags`. The options are tyro's."""
    config = tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone
    name, arguments = f"torch-cvar {command}", gathered(arguments)
    return tyro.cli(flags, prog=name, args=arguments, registry=_REGISTRY, config=config, **options)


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
