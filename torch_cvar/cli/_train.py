"""`torch-cvar train`."""

import gc
import sys
import textwrap
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from torch_cvar.cli._option_files import read_options
from torch_cvar.cli._parsing import asks_for_help, parse
from torch_cvar.runs import (
    SHORT_NAMES,
    Config,
    MainOptions,
    OptionError,
    checked_options,
    declared_types,
    flag,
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
_STEP_BUDGETS = {"eval_episodes": "eval_steps", "final_episodes": "final_steps"}


@dataclass(frozen=True)
class _Launch:
    conditions: str | None = None
    """What reset() gets as options: "surge=Bernoulli(0.0005), demand=LogNormal(3, 0.5)"."""
    seeds: tuple[int, ...] | None = None
    """Train each of these into RUN/seed-N, in parallel."""
    config: Path | None = None
    """A TOML file of options by their Python names. Flags override it."""
    run_dir: Path | None = None
    """None is a new folder in runs/."""
    resume: bool = False
    """Continue the run, with its stored options."""


@dataclass(frozen=True)
class _MainFlags(_Launch, MainOptions):  # type: ignore[misc]
    pass


@dataclass(frozen=True)
class _AllFlags(_Launch, Config):  # type: ignore[misc]
    plain: bool = False
    """Turn off the importance sampling that --init-from would pass on."""
    threads: int | None = None
    """Cores for --seeds and for Tetris. None is all."""
    device: str = "cpu"
    """Where the policy lives."""


def given_options(arguments: list[str], command: str = "train") -> dict[str, Any]:
    """Only those that were typed or are in the file, since the others' defaults depend on them."""
    words = [word for word in arguments if word not in ("-h", "--help", "--help-all")]
    try:
        options = _given(words, command)
    except OptionError:
        if words == arguments:
            raise
        options = {}  # Help is most needed where the other flags are wrong.
    if words != arguments:
        _show_help(_MainFlags if asks_for_help(arguments) else _AllFlags, command, options)
    return options


def _given(arguments: list[str], command: str) -> dict[str, Any]:
    flags = parse(_AllFlags, command, arguments)
    typed = {word.partition("=")[0].replace("_", "-") for word in arguments}
    options = {name: value for name, value in vars(flags).items() if flag(name) in typed}
    if path := options.pop("config", None):
        kinds = {name: kind for name, kind in declared_types(_AllFlags).items() if name != "config"}
        replaced = {name for names in _ALTERNATIVES if names & options.keys() for name in names}
        replaced |= {steps for episodes, steps in _STEP_BUDGETS.items() if episodes in options}
        stored = read_options(path, kinds)
        options |= _merged(stored, options)
        options = {name: stored[name] for name in stored if name not in replaced} | options
    if options.pop("plain", False) and options.setdefault("importance_sampling", False):
        raise OptionError("give --plain or --importance-sampling, not both")
    if "seeds" in options:
        _check_seeds(options)
    return options


def _merged(stored: dict[str, Any], typed: dict[str, Any]) -> dict[str, Any]:
    """A flag replaces only the keywords or conditions that it names. An empty one clears them."""
    merged = {}
    if stored.get("env_kwargs") and typed.get("env_kwargs"):
        merged["env_kwargs"] = stored["env_kwargs"] | typed["env_kwargs"]
    if stored.get("conditions") and typed.get("conditions"):
        from torch_cvar.runs import plain_conditions

        first, second = (plain_conditions(each["conditions"]) or {} for each in (stored, typed))
        merged["conditions"] = first | second
    return merged


def _check_seeds(options: dict[str, Any]) -> None:
    seeds = options["seeds"]
    if "seed" in options:
        raise OptionError("give --seed or --seeds, not both")
    if not seeds or min(seeds) < 0 or len(set(seeds)) < len(seeds):
        raise OptionError("--seeds needs one or more different seeds, as in --seeds 4 5 6")


def _show_help(flags: Any, command: str, options: dict[str, Any]) -> None:
    """With the defaults that the given options lead to."""
    known = {k: v for k, v in options.items() if k in {*vars(Config())} - {"conditions"}}
    known = with_implied(checked_options(known))
    env = known.get("env", "")
    named = {"env": SHORT_NAMES.get(env, env) or "any other"}
    defaults = vars(with_defaults(known | named | {"conditions": options.get("conditions")}))
    defaults |= {"env": known.get("env", Config.env)}
    whose = (
        f"The defaults shown are for {known['env']}."
        if env
        else "The defaults shown are the general ones. Tetris, which is trained if no --env is "
        "given, has its own: see --env tetris --help."
    )
    more = " --help-all lists every option." * (flags is _MainFlags)
    shown = flags(
        **{
            part.name: defaults[part.name]
            for part in fields(flags)
            if part.name in defaults and part.name != "conditions"
        }
    )
    description = textwrap.fill(f"Train a policy. {whose}{more}", 79, break_on_hyphens=False)
    parse(flags, command, ["--help"], default=shown, description=description)


def run(arguments: list[str]) -> None:
    options = given_options(arguments)
    run_dir = options.get("run_dir")
    if "seeds" in options or (options.get("resume") and run_dir and seed_folders(run_dir)):
        from torch_cvar.cli._train_seeds import train_seeds

        train_seeds(**options)
    else:
        fresh = "torch" not in sys.modules
        from torch_cvar.training import train

        if fresh:  # Or each full garbage collection, and those at exit, would go through torch.
            gc.freeze()
        train(**options)
