"""The options of a training run. They are also the flags of `torch-cvar train`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from torch_cvar.runs._options import (
    FINITE,
    NOT_EMPTY,
    NOT_NEGATIVE,
    POSITIVE,
    TAIL,
    Range,
    checked_values,
    option,
)

_GCVAR, _CAPPED = {"algorithm": "gcvar"}, {"algorithm": "capped-ppo"}
_MLP, _TILTED = {"policy": "mlp"}, {"importance_sampling": True}
_BATCH, MOST_JUDGED = 10_000_000, 100_000_000
_WIDTHS = Range("one or more positive widths", lambda x: min(x, default=0) > 0)
_WAVES = Range("from 0 to 10", lambda x: 0 <= x <= 10)
_SHARE = Range("in [0, 1]", lambda x: 0 <= x <= 1)


@dataclass(frozen=True)
class MainOptions:
    """The options that `--help` shows. These defaults are Tetris's; `_defaults.py` has the rest."""

    env: str = "tetris"
    """tetris, betting, guarded-maze, hedging, a Gymnasium id, or file.py:Class."""
    objective: Literal["cvar", "mean", "mean-cvar", "wang", "constrained", "frontier"] = "cvar"
    """What to maximise. frontier is the CVaR of every tail from --alpha up to the mean."""
    algorithm: Literal["gcvar", "capped-ppo"] = "gcvar"
    """The paper's method, or PPO on the capped return."""
    policy: Literal["linear", "mlp", "custom"] = "linear"
    """A custom one is a module passed from Python."""
    alpha: float = option(0.05, TAIL)
    """The share of episodes in the worst tail, as 0.05 or 5%."""
    importance_sampling: bool = False
    """Draw the conditions, or else tilt the dynamics, toward the tail."""
    conditions: dict[str, Any] | None = option(None, since=2)  # noqa: RUF009
    """Distributions by name, as plain data. The command line gives them as text."""
    episodes: int | None = option(1000, POSITIVE, most=_BATCH)
    """Episodes in each iteration. Without it, capped-ppo counts --batch-steps."""
    iterations: int | None = option(400, NOT_NEGATIVE, adjustable=True)
    """Updates after the warm start."""
    max_env_steps: int | None = option(None, POSITIVE, adjustable=True)
    """Stop at this many training steps instead, as in 500k or 1e6."""
    seed: int = option(0, NOT_NEGATIVE)
    """Fixes the whole run."""
    init_from: str | None = option(None, NOT_EMPTY, since=2)
    """Start from this run's policy, and by default with its environment."""


@dataclass(frozen=True)
class Config(MainOptions):
    """Every option."""

    env_kwargs: dict[str, Any] = field(default_factory=dict)
    """The environment's keyword arguments, as JSON."""
    features: Literal["paper", "extended"] | None = option(None, needs={"env": "tetris"})
    """Tetris's feature set: the paper's 8, or 33."""
    action_features: bool = option(False, since=2)
    """Read a Box of shape (actions, features) as a row of features for each action."""
    max_steps: int | None = option(None, POSITIVE)
    """Cut episodes here. None plays them to their end."""
    default_cut: int | None = option(None, POSITIVE, since=4)
    """Without --max-steps, cut episodes here, or at their declared limit if that is longer."""
    num_envs: int | None = option(None, POSITIVE, most=1_000_000)
    """Episodes played at once."""
    vectorization: Literal["auto", "sync", "async"] = "auto"
    """How to run copies of the environment."""
    hidden: tuple[int, ...] = option((64, 64), _WIDTHS, most=16_384, needs=_MLP)
    """The network's layer widths."""
    budget_waves: int = option(0, _WAVES, needs=_MLP | _CAPPED, zero_is_off=True)
    """capped-ppo's actor also sees the budget at this many frequencies."""
    optimizer: Literal["sgd", "adam", "natural"] = "sgd"
    """natural is for linear policies over features."""
    lr: float = option(2e-4, POSITIVE)
    """The step size."""
    schedule: Literal["constant", "linear", "harmonic"] = "linear"
    """The step size stays, falls to zero, or falls as 1 / i."""
    batch_steps: int = option(0, NOT_NEGATIVE, most=_BATCH, needs=_CAPPED, zero_is_off=True)
    """capped-ppo's steps in an iteration. With --episodes, it plays up to ten times those."""
    grow_batch: bool = option(False, needs=_GCVAR, zero_is_off=True)
    """Play at least log(i)^4 episodes in iteration i."""
    radius: float = option(1000.0, POSITIVE, needs=_GCVAR)
    """gcvar projects the weights onto a ball of this radius."""
    warm_start: int = option(40, NOT_NEGATIVE, needs=_GCVAR, zero_is_off=True)
    """First, this many iterations of risk-neutral policy gradient."""
    warm_start_episodes: int = option(1000, POSITIVE, most=_BATCH)
    """Episodes in each of those."""
    linear_iterations: int = option(0, NOT_NEGATIVE, needs=_MLP | _GCVAR, zero_is_off=True)
    """Then, this many natural-gradient iterations for an MLP's linear part."""
    alpha_start: float | None = option(None, TAIL, needs=_GCVAR)
    """gcvar moves from this alpha to --alpha over the first half of the run."""
    entropy: float | None = option(0.0, NOT_NEGATIVE)
    """The entropy bonus at the start. It falls to zero. None lets capped-ppo choose."""
    cvar_weight: float = option(0.5, _SHARE, needs={"objective": "mean-cvar"})
    """The CVaR's share in --objective mean-cvar."""
    aversion: float = option(0.75, FINITE, needs={"objective": "wang"})
    """The parameter of --objective wang."""
    bound: float | None = option(None, FINITE, needs={"objective": "constrained"})
    """The least CVaR that --objective constrained accepts."""
    tilt: float | None = option(None, FINITE, needs=_TILTED)
    """A fixed omega for importance sampling, in place of a fitted one."""
    tilt_height: int = option(0, NOT_NEGATIVE, needs=_TILTED | {"env": "tetris"}, since=2)
    """Tilt Tetris only on stacks this high. 0 is the paper's way; unset, 3/5 of the board."""
    refit_every: int = option(20, POSITIVE, needs=_TILTED)
    """Iterations between fits of omega."""
    refit_episodes: int = option(2000, POSITIVE, most=_BATCH, needs=_TILTED)
    """Episodes in each fit."""
    eval_every: int = option(20, POSITIVE, adjustable=True)
    """Iterations between evaluations on fresh episodes."""
    eval_episodes: int = option(2000, POSITIVE, most=MOST_JUDGED, adjustable=True)
    """Episodes in each of those."""
    eval_steps: int = option(0, NOT_NEGATIVE, adjustable=True, since=3)
    """Play more than --eval-episodes, if this many steps allow it."""
    final_episodes: int = option(10_000, POSITIVE, most=MOST_JUDGED, adjustable=True)
    """Episodes in the closing evaluation."""
    final_steps: int = option(0, NOT_NEGATIVE, adjustable=True, since=3)
    """Play more than --final-episodes, if this many steps allow it."""
    checkpoint_seconds: float = option(5.0, NOT_NEGATIVE, adjustable=True)
    """Time between checkpoints."""

    @property
    def lead_in(self) -> int:
        """The iterations before those that `iterations` counts."""
        return self.warm_start + self.linear_iterations

    @property
    def weighs_evaluations(self) -> bool:
        """An environment's own tilt is fitted to the gradient, and serves training alone."""
        return self.importance_sampling and bool(self.conditions)


def checked_options(options: Mapping[str, Any], *, limited: bool = True) -> dict[str, Any]:
    return checked_values(Config, options, limited=limited)
