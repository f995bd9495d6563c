"""Playing one episode of a batch again, step by step."""

import csv
import io
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torch_cvar._text import csv_text
from torch_cvar.evaluation._ids import BatchId, EpisodeId
from torch_cvar.evaluation._judging import request_of
from torch_cvar.risk import Warner
from torch_cvar.rollouts import EpisodeSampler, TracedStep


@dataclass(frozen=True)
class Replay:
    """One episode, played again.

    Attributes:
        steps: For each: `step`, `action`, `reward`, the observation that the action answered, and
            any scalar infos. A value with several parts has a key for each.
        repeated: Whether the return and the length came out as the id recorded them.
        costs_so_far: For each of the evaluation's costs, as `returns_so_far`.
    """

    steps: list[dict[str, Any]] = field(repr=False)
    repeated: bool
    costs_so_far: dict[str, np.ndarray] = field(default_factory=dict, repr=False, compare=False)

    @property
    def returns_so_far(self) -> np.ndarray:
        """Before each step, and after the last."""
        return np.cumsum([0.0, *(step["reward"] for step in self.steps)])

    def as_csv(self) -> str:
        """The steps, with a header. Text that starts like a formula gets an apostrophe first."""
        text, names = io.StringIO(), dict.fromkeys(name for step in self.steps for name in step)
        rows = [[*names], *([step.get(name, "") for name in names] for step in self.steps)]
        csv.writer(text).writerows(
            [csv_text(x) if isinstance(x, str) else x for x in row] for row in rows
        )
        return text.getvalue()


def _row(number: int, step: TracedStep) -> dict[str, Any]:
    row = {"step": number} | step.action | {"reward": float(step.reward)} | step.observation
    for key, value in step.info.items():
        row[f"info_{key}" if key in row else str(key)] = value
    return row


def replay(sampler: EpisodeSampler, episode: EpisodeId) -> Replay:
    traced = sampler.player.trace(request_of(sampler, episode.batch), episode.position)
    steps = [_row(number, step) for number, step in enumerate(traced)]
    total = 0.0
    for step in steps:  # In order, as the batch added them.
        total += step["reward"]
    names = sampler.envs.costs.names
    costs = {name: np.cumsum([0.0, *(x.info.get(name, 0) for x in traced)]) for name in names}
    return Replay(steps, episode.matches(total, len(steps)), costs)


def warn_unless_repeated(played: Replay) -> None:
    if not played.repeated:
        Warner()(
            "The environment did not repeat the episode: its return or length differs from the "
            "id's. Either the seed does not fix its episodes, or the policy or the environment's "
            "options have changed since. With continuous actions, another processor's rounding "
            "can also change the return's last digits."
        )


def running_returns(sampler: EpisodeSampler, batch: BatchId, count: int) -> np.ndarray:
    """(steps + 1, episodes) for a batch's first `count` episodes or more. Ended ones stay level."""
    paths: list[np.ndarray] = []
    if batch.positions:  # The first scenarios would be of one period.
        batch = batch._replace(episodes=min(count, len(batch.positions)))
    while len(paths) < min(count, batch.episodes):  # Untilted, so that they are typical.
        paths += sampler.player.rewards(batch.request(), len(paths))
    longest = max(map(len, paths))
    return np.array([np.pad(path, (1, longest - len(path))) for path in paths]).cumsum(1).T
