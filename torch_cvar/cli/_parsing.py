"""tyro, with errors of one line, and the checks that several commands share."""

import io
import json
import re
from contextlib import redirect_stderr
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, get_origin

import tyro
from tyro.constructors import ConstructorRegistry, PrimitiveConstructorSpec, PrimitiveTypeInfo

from torch_cvar.runs import MOST_JUDGED, OptionError, checked_options, flag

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


@dataclass(frozen=True, kw_only=True)
class Subject:
    """The flags that say which of a run's policies to play, and where."""

    best: bool = False
    """Take the run's best policy, in place of its last."""
    env: str | None = None
    """Play this environment: an id or module:Class. None is the run's."""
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
    report = io.StringIO()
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
    # tyro draws a box: a title, the complaint, and a pointer to --help.
    lines = re.sub(r"\x1b\[[0-9;]*m|[─│╭╮╰╯]", "", report.getvalue()).strip().splitlines()
    complaint = " ".join(lines[1:]).partition("For full helptext")[0].strip() or "bad arguments"
    raise OptionError(f"{complaint} (see torch-cvar {command} --help)")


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
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise OptionError(f"{flag(name)} must be a {' or '.join(suffixes)} file, got {path}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        existed = path.exists()
        path.open("ab").close()
        if not existed:
            path.unlink()
    except OSError as error:
        raise OptionError(f"cannot write {path}: {error.strerror}") from error
    return path
