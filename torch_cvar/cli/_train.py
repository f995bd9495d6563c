"""`torch-cvar train`."""

import gc
import sys
import textwrap
from contextlib import suppress
from dataclasses import dataclass, field, fields, make_dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from tyro.conf import arg

from torch_cvar._costs import merged_limits, plain_limits
from torch_cvar._errors import OptionError
from torch_cvar._options import declared_types, flag, option
from torch_cvar.cli._option_files import read_options
from torch_cvar.cli._parsing import gathered, parse
from torch_cvar.runs import (
    DEFAULT_ENV,
    SHORT_NAMES,
    Config,
    checked_options,
    seed_folders,
    with_defaults,
    with_implied,
)

# A flag replaces its own option in a file, and those that say the same thing in another way.
_ALTERNATIVES = (
    {"seed", "seeds"},
    {"iterations", "max_env_steps"},
    {"plain", "importance_sampling"},
)
# The command has these as text. Reading some of them needs NumPy, which `--help` does not wait for.
_UNREAD = "conditions", "scenarios", "limits"
_STEP_BUDGETS = {"eval_episodes": "eval_steps", "final_episodes": "final_steps"}


@dataclass(frozen=True)
class _Options(Config):
    """With those that only the command has."""

    conditions: str | None = option(  # type: ignore[assignment]
        None,
        'What reset() gets as options: "surge=Bernoulli(0.0005), demand=LogNormal(3, 0.5)".',
        main=True,
    )
    scenarios: tuple[str, ...] | None = option(  # type: ignore[assignment]
        None,
        "Recorded data: START:STOP, or a file with one on each line. Three are the three parts.",
        main=True,
    )
    limits: tuple[str, ...] | None = option(  # type: ignore[assignment]
        None,
        "Keep the CVaR of an info key's sum under a limit: backlog=40, or crashes=0.02@100%.",
        main=True,
    )
    seeds: tuple[int, ...] | None = option(
        None, "Train each of these into RUN/seed-N, in parallel.", main=True
    )
    config: Path | None = option(
        None, "A TOML file of options by their Python names. Flags override it.", main=True
    )
    run_dir: Path | None = option(None, "None is a new folder in runs/.", main=True)
    resume: bool = option(False, "Continue the run, with its stored options.", main=True)
    plain: bool = option(False, "Turn off the importance sampling that --init-from would pass on.")
    vec_normalize: str | None = option(
        None, "For an SB3 model as --init-from: its VecNormalize file, or none if it had none."
    )
    threads: int | None = option(None, "Cores for --seeds and for a game's kernel. None is all.")
    device: str = option("cpu", "Where the policy lives.")


def _flags(options: dict[str, Any], *, every: bool) -> type:
    """The options as tyro takes them: all or the main ones. Their defaults follow `options`."""
    known = {k: v for k, v in options.items() if k in {*vars(Config())} - {*_UNREAD}}
    known = with_implied(checked_options(known))
    env = known.get("env", "")
    named = {"env": SHORT_NAMES.get(env, env) or "any other"}
    defaults = vars(with_defaults(known | named | {name: options.get(name) for name in _UNREAD}))
    defaults |= {"env": known.get("env", DEFAULT_ENV)} | dict.fromkeys(_UNREAD)
    shown = [part for part in fields(_Options) if every or part.metadata["main"]]
    values = vars(_Options()) | defaults
    return make_dataclass(
        "Flags",
        [
            (
                part.name,
                Annotated[part.type, arg(name=flag(part.name)[2:], help=part.metadata["help"])],
                field(default_factory=partial(values.get, part.name)),
            )
            for part in shown
        ],
    )


def given_options(arguments: list[str], command: str = "train") -> dict[str, Any]:
    """Only those that were typed or are in the file, since the others' defaults depend on them."""
    words = [word for word in arguments if word not in ("-h", "--help", "--help-all")]
    if words == arguments:
        return _given(words, command)
    options = {}
    with suppress(OptionError, SystemExit):  # Help is most needed where the other flags are wrong.
        options = _given(words, command)
    _show_help(command, options, every="--help-all" in arguments)
    return options


def _given(arguments: list[str], command: str) -> dict[str, Any]:
    flags = parse(_flags({}, every=True), command, arguments)
    typed = {word.partition("=")[0].replace("_", "-") for word in gathered(arguments)}
    options = {name: value for name, value in vars(flags).items() if flag(name) in typed}
    if "scenarios" in options:
        options["scenarios"] = _one_or_three(options["scenarios"])
    if path := options.pop("config", None):
        kinds = {name: kind for name, kind in declared_types(_Options).items() if name != "config"}
        replaced = {name for names in _ALTERNATIVES if names & options.keys() for name in names}
        replaced |= {steps for episodes, steps in _STEP_BUDGETS.items() if episodes in options}
        stored = read_options(path, kinds)
        options |= _merged(stored, options)
        options = {name: stored[name] for name in stored if name not in replaced} | options
    if options.pop("plain", False) and options.setdefault("importance_sampling", False):
        raise OptionError("give --plain or --importance-sampling, not both")
    if options.get("vec_normalize") == "none":
        options["vec_normalize"] = False
    if "seeds" in options:
        _check_seeds(options)
    return options


def _one_or_three(words: tuple[str, ...]) -> str | dict[str, str]:
    if len(words) not in (1, 3):
        raise OptionError(
            "--scenarios takes one START:STOP or file, or three: for training, validation and "
            "the test"
        )
    return (
        dict(zip(("training", "validation", "test"), words, strict=True)) if words[1:] else words[0]
    )


def _merged(stored: dict[str, Any], typed: dict[str, Any]) -> dict[str, Any]:
    """A flag replaces only the entries that it names. An empty one clears them."""
    merged = {}
    if stored.get("env_kwargs") and typed.get("env_kwargs"):
        merged["env_kwargs"] = stored["env_kwargs"] | typed["env_kwargs"]
    if stored.get("conditions") and typed.get("conditions"):
        from torch_cvar.runs import plain_conditions

        first, second = (plain_conditions(each["conditions"]) or {} for each in (stored, typed))
        merged["conditions"] = first | second
    if stored.get("limits") and any(typed.get("limits", ())):
        merged["limits"] = merged_limits(*(plain_limits(x["limits"]) for x in (stored, typed)))
    return merged


def _check_seeds(options: dict[str, Any]) -> None:
    seeds = options["seeds"]
    if "seed" in options:
        raise OptionError("give --seed or --seeds, not both")
    if not seeds or min(seeds) < 0 or len(set(seeds)) < len(seeds):
        raise OptionError("--seeds needs one or more different seeds, as in --seeds 4 5 6")


def _show_help(command: str, options: dict[str, Any], *, every: bool) -> None:
    env = options.get("env")
    whose = (
        f"The defaults shown are for {env}."
        if env
        else f"The defaults shown are the general ones. Without --env it trains {DEFAULT_ENV}, "
        f"which has its own: see --env {DEFAULT_ENV} --help."
    )
    more = "" if every else " --help-all lists every option."
    description = textwrap.fill(f"Train a policy. {whose}{more}", 79, break_on_hyphens=False)
    parse(_flags(options, every=every), command, ["--help"], description=description)


def run(arguments: list[str]) -> None:
    options = given_options(arguments)
    run_dir = options.get("run_dir")
    if "seeds" in options or (options.get("resume") and run_dir and seed_folders(run_dir)):
        from torch_cvar.cli._train_seeds import train_seeds

        train_seeds(**options)
    else:
        fresh = "torch" not in sys.modules
        from torch_cvar.runs.training import train

        if fresh:  # Or each full garbage collection, and those at exit, would go through torch.
            gc.freeze()
        train(**options)
