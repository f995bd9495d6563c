"""The options of a training run. They are also the flags of `torch-cvar train`."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from torch_cvar._costs import plain_costs, plain_limits
from torch_cvar._options import NOT_EMPTY, NOT_NEGATIVE, POSITIVE, Range, checked_values, option
from torch_cvar.algorithms import MLP, AlgorithmOptions
from torch_cvar.runs._games import DEFAULT_ENV, GAMES, GameOptions
from torch_cvar.runs._keywords import encoded_keywords

MOST_JUDGED = 100_000_000
_WIDTHS = Range("one or more positive widths", lambda x: min(x, default=0) > 0)


@dataclass(frozen=True)
class _EnvironmentOptions:
    env: str = option(
        DEFAULT_ENV, f"{', '.join(GAMES)}, a Gymnasium id, or file.py:Class.", main=True
    )
    conditions: dict[str, Any] | None = option(
        None,
        "Distributions by name, as plain data. The command line gives them as text.",
        main=True,
    )
    scenarios: dict[str, Any] | None = option(
        None,
        "Recorded data in time order: numbers, strings or dates, or three lists of them.",
        main=True,
    )
    overlap: int | None = option(
        None,
        "How many later scenarios share data with each: the gap between parts. None leaves at "
        "least a twentieth of the scenarios.",
        NOT_NEGATIVE,
    )
    costs: tuple[str, ...] = option((), "Keys of the info to sum and report, without a limit.")
    env_kwargs: dict[str, Any] = option({}, "The environment's keyword arguments, as JSON.")
    action_features: bool = option(
        False, "Read a Box of shape (actions, features) as a row of features for each action."
    )
    default_cut: int | None = option(
        None,
        "Without --max-steps, cut episodes here, or at their declared limit if that is longer.",
        POSITIVE,
    )
    vectorization: Literal["auto", "sync", "async"] = option(
        "auto", "How to run copies of the environment."
    )


@dataclass(frozen=True)
class Config(GameOptions, AlgorithmOptions, _EnvironmentOptions):
    """Every option. The defaults here are the default run's, and `with_defaults` has the others."""

    init_from: str | None = option(
        None,
        "Start from a run, or imitate a rule: module:function, an SB3 .zip or an exported file.",
        NOT_EMPTY,
        main=True,
    )
    imitation_steps: int | None = option(
        None, "How many of training's steps imitate the rule of --init-from.", POSITIVE
    )
    hidden: tuple[int, ...] = option(
        (64, 64), "The network's layer widths.", _WIDTHS, most=16_384, needs=MLP
    )
    eval_every: int | None = option(
        20,
        "Iterations between evaluations. None is each tenth of the run, if the steps allow it.",
        POSITIVE,
        adjustable=True,
    )
    eval_episodes: int | None = option(
        2000,
        "Episodes in each evaluation during training. None shares out a fifth of its steps.",
        POSITIVE,
        most=MOST_JUDGED,
        adjustable=True,
    )
    eval_steps: int = option(
        0,
        "Play more than --eval-episodes, if this many steps allow it.",
        NOT_NEGATIVE,
        adjustable=True,
    )
    choice_steps: int | None = option(
        None,
        "Steps for choosing the result. None is up to half of training's. 0 keeps the last policy.",
        NOT_NEGATIVE,
        adjustable=True,
    )
    final_episodes: int | None = option(
        10_000,
        "Episodes in the closing evaluation. None plays as many as the steps left allow.",
        POSITIVE,
        most=MOST_JUDGED,
        adjustable=True,
    )
    final_steps: int = option(
        0,
        "Play more than --final-episodes, if this many steps allow it.",
        NOT_NEGATIVE,
        adjustable=True,
    )
    checkpoint_seconds: float = option(
        5.0, "Time between checkpoints.", NOT_NEGATIVE, adjustable=True
    )

    @property
    def imitates(self) -> bool:
        """Whether `init_from` names a rule, and not a run."""
        return self.imitation_steps is not None

    @property
    def starting_run(self) -> Path | None:
        return Path(self.init_from) if self.init_from and not self.imitates else None

    @property
    def weighs_evaluations(self) -> bool:
        """An environment's own tilt is fitted to the gradient, and serves training alone."""
        return self.importance_sampling and bool(self.conditions)


def checked_options(options: Mapping[str, Any], *, limited: bool = True) -> dict[str, Any]:
    """As plain data, which a run can store."""
    readers: dict[str, Any] = {"limits": plain_limits, "costs": plain_costs}
    options = {k: readers[k](v) if k in readers else v for k, v in options.items()}
    checked = checked_values(Config, options, limited=limited)
    return {k: encoded_keywords(v) if isinstance(v, dict) else v for k, v in checked.items()}
