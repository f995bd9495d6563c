"""Playing one episode of a batch again, step by step."""

import csv
import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from numbers import Number
from typing import Any

import numpy as np
import torch

from torch_cvar._text import csv_text
from torch_cvar.evaluation._estimates import Evaluation
from torch_cvar.evaluation._ids import EpisodeId, Origin
from torch_cvar.evaluation._judging import checked_origin, evaluate_episodes, tilt_of
from torch_cvar.interface import Outcome, named_values
from torch_cvar.risk import Warner
from torch_cvar.sampling import EpisodeSampler, block_seeds


@dataclass(frozen=True)
class Replay:
    """One episode, played again.

    Attributes:
        steps: For each: `step`, `action`, `reward`, the observation that the action answered, and
            any scalar infos. A value with several parts has a key for each.
        repeated: Whether the return and the length came out as the id recorded them.
    """

    steps: list[dict[str, Any]] = field(repr=False)
    repeated: bool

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


def _row(step: int, action: dict[str, Any], reward: float, seen: Any, info: Any) -> dict[str, Any]:
    row = {"step": step} | action | {"reward": float(reward)} | seen
    for key, value in info.items():
        if (
            isinstance(value, np.generic | np.ndarray | torch.Tensor)
            and math.prod(value.shape) == 1
        ):
            value = value.item()
        if isinstance(value, Number | str):
            row[f"info_{key}" if key in row else str(key)] = value
    return row


def kernel_steps(sampler: EpisodeSampler, origin: Origin, game: int, env: Any) -> Iterator[Any]:
    """Put `env` through a game of the Tetris kernel, and pause at each state.

    It gives None at the first, and then the (observation, action, reward) that led there.
    """
    trace = sampler.player.kernel(origin.request()).trace(game)
    observation = env.reset(options={"piece": trace.pieces[0]})[0]
    yield None
    # A truncated game drew no piece after its last move.
    for action, piece in zip(trace.actions.tolist(), [*trace.pieces[1:], 0], strict=False):
        after, reward, *_ = env.step(action)
        following = env.reset(options={"board": after["board"], "piece": piece})[0]
        yield observation, action, reward
        observation = following


def watch_block(
    sampler: EpisodeSampler, origin: Origin, position: int, watch: Callable[..., None]
) -> None:
    """Play the block of the batch that holds an episode, as the batch did."""
    size = sampler.player.block_size(origin.episodes)
    shard = position // size, -(-origin.episodes // size)
    request = origin.request()._replace(tilt=tilt_of(sampler, origin), shard=shard, watch=watch)
    with torch.no_grad():
        sampler.play(request)


def start_of(sampler: EpisodeSampler, origin: Origin, position: int) -> tuple[int, int]:
    """The copy that plays an episode, and the seed of that copy's reset."""
    size = sampler.player.block_size(origin.episodes)
    block, copy = divmod(position, size)
    return copy, block_seeds(origin.request(), block, size)[1] + copy


def replay(sampler: EpisodeSampler, episode: EpisodeId) -> Replay:
    envs = sampler.envs
    steps: list[dict[str, Any]] = []
    if sampler.compiled:
        with sampler.player.single_env() as env:
            for seen, action, reward in filter(None, kernel_steps(sampler, *episode[:2], env)):
                shown = {"observation.piece": int(seen["piece"])}
                shown |= named_values("observation.board", seen["board"])
                steps.append(_row(len(steps), {"action": action}, reward, shown, {}))
    else:
        copy = start_of(sampler, *episode[:2])[0]

        def watch(
            live: np.ndarray, inputs: np.ndarray, actions: np.ndarray, after: Outcome
        ) -> None:
            for at in np.flatnonzero(live == copy).tolist():
                action = named_values("action", envs.actions.for_singles(actions[at : at + 1])[0])
                seen = envs.encoder.named(inputs[at])
                steps.append(_row(len(steps), action, after.rewards[at], seen, after.info(at)))

        watch_block(sampler, *episode[:2], watch)
    total = 0.0
    for step in steps:  # In order, as the batch added them.
        total += step["reward"]
    return Replay(steps, episode.matches(total, len(steps)))


def warn_unless_repeated(played: Replay) -> None:
    if not played.repeated:
        Warner()(
            "The environment did not repeat the episode: its return or length differs from the "
            "id's. Either the seed does not fix its episodes, or the policy or the environment's "
            "options have changed since. With continuous actions, another processor's rounding "
            "can also change the return's last digits."
        )


def evaluate_with_replays(
    make_sampler: Callable[[], EpisodeSampler], alpha: float, origin: Origin
) -> Evaluation:
    """Its `replay` makes a sampler anew, so no environment stays open."""
    origin = checked_origin(origin, alpha)

    def replayer(text: str) -> Replay:
        if (episode := EpisodeId.parse(text)).origin != origin:
            raise ValueError(f"{text!r} is not an episode of this evaluation: see its worst()")
        with make_sampler() as sampler:
            warn_unless_repeated(played := replay(sampler, episode))
        return played

    with make_sampler() as sampler:
        return replace(evaluate_episodes(sampler, alpha, origin), replayer=replayer)


def running_returns(sampler: EpisodeSampler, origin: Origin, count: int) -> np.ndarray:
    """(steps + 1, episodes) for a batch's first `count` episodes or more. Ended ones stay level."""
    paths: list[np.ndarray] = []
    origin = origin._replace(tail=None)  # A proposal's episodes are not typical.
    while len(paths) < min(count, origin.episodes):
        if sampler.compiled:
            with sampler.player.single_env() as env:
                paid = [s[2] for s in kernel_steps(sampler, origin, len(paths), env) if s]
            paths.append(np.array(paid))
        else:
            paths += _block_rewards(sampler, origin, len(paths))
    longest = max(map(len, paths))
    return np.array([np.pad(path, (1, longest - len(path))) for path in paths]).cumsum(1).T


def _block_rewards(sampler: EpisodeSampler, origin: Origin, position: int) -> list[np.ndarray]:
    rows: list[np.ndarray] = []

    def watch(live: np.ndarray, inputs: np.ndarray, actions: np.ndarray, after: Outcome) -> None:
        rows.append(np.zeros(len(rows[0]) if rows else len(live)))
        rows[-1][live] = after.rewards

    watch_block(sampler, origin, position, watch)
    return list(np.array(rows).T)
