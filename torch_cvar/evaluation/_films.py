"""A GIF of episodes side by side, for an environment that renders."""

from collections.abc import Iterator, Mapping
from typing import IO, Any

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torch_cvar.evaluation._ids import EpisodeId
from torch_cvar.evaluation._judging import tilt_of
from torch_cvar.evaluation._layout import number
from torch_cvar.evaluation._replays import Replay, kernel_steps, start_of, watch_block
from torch_cvar.importance import tilt_options
from torch_cvar.interface import Outcome, seeded
from torch_cvar.sampling import EpisodeSampler

_MARGIN, _HEADER, _PANEL = 10, 46, 400  # Pixels.
_BACKGROUND, _INK = (38, 42, 54), (235, 235, 235)


class CannotRender(Exception):
    """The environment gives no pictures of an episode."""


def _drawn_env(sampler: EpisodeSampler) -> gym.Env[Any, Any]:
    if "rgb_array" not in sampler.envs.first.metadata.get("render_modes", ()):
        raise CannotRender("it has no rgb_array rendering")
    try:
        env = sampler.envs.prepared(sampler.envs.make(render_mode="rgb_array"), alone=True)
        env.reset(seed=0)
        env.render()
    except (gym.error.DependencyNotInstalled, TypeError) as error:
        raise CannotRender(str(error)) from error
    return env


def _states(sampler: EpisodeSampler, episode: EpisodeId, env: Any) -> Iterator[None]:
    """Put a single environment through the episode's actions, and pause at each state."""
    if sampler.compiled:
        yield from (None for _ in kernel_steps(sampler, *episode[:2], env))
        return
    (copy, seed), moves = start_of(sampler, *episode[:2]), []

    def watch(live: np.ndarray, inputs: np.ndarray, actions: np.ndarray, after: Outcome) -> None:
        for at in np.flatnonzero(live == copy).tolist():
            action = sampler.envs.actions.for_singles(actions[at : at + 1])[0]
            moves.append((inputs[at], action, after.rewards[at]))

    watch_block(sampler, *episode[:2], watch)
    env.reset(seed=seed, options=tilt_options(tilt_of(sampler, episode.origin)))
    for inputs, action, paid in moves:
        inner = env.unwrapped
        # Classic control's vector environments draw other starts than its single ones.
        if sampler.envs.native and np.shape(getattr(inner, "state", ())) == inputs.shape:
            inner.state = inputs.astype(np.float64)
        yield None
        if not np.isclose(env.step(action)[1], paid):
            raise CannotRender("a single copy of it does not repeat the episode from its seed")
    yield None


def _panel(pixels: Any, title: str, step: int, total: float) -> Image.Image:
    picture = Image.fromarray(pixels)
    picture.thumbnail((_PANEL, _PANEL))
    size = max(picture.width, 160) + 2 * _MARGIN, picture.height + _HEADER + _MARGIN
    panel = Image.new("RGB", size, _BACKGROUND)
    panel.paste(picture, (_MARGIN, _HEADER))
    text = f"{title}\nstep {step}, return {number(total, 4)}"
    ImageDraw.Draw(panel).text((_MARGIN, 6), text, _INK, ImageFont.load_default(14))
    return panel


class Film:
    """Episodes by title, each in at most `max_frames` pictures."""

    def __init__(
        self,
        sampler: EpisodeSampler,
        episodes: Mapping[str, tuple[EpisodeId, Replay]],
        max_frames: int,
    ) -> None:
        lengths = [len(replay.steps) for _, replay in episodes.values()]
        self._reels: list[list[Image.Image]] = []
        with seeded(0), _drawn_env(sampler) as env:
            self._delay = max(40, 1000 // env.metadata.get("render_fps", 10))
            for (title, (episode, replay)), length in zip(episodes.items(), lengths, strict=True):
                # The last episode is the one to see, so it sets the pace and the film's length.
                stride, totals = -(-lengths[-1] // (max_frames - 1)), replay.returns_so_far
                end = min(length, lengths[-1])
                self._reels.append(
                    [
                        _panel(env.render(), title, step, totals[step])
                        for step, _ in enumerate(_states(sampler, episode, env))
                        if (step % stride == 0 and step < end) or step == length
                    ]
                )

    def write(self, file: IO[bytes]) -> None:
        count = max(map(len, self._reels))
        rows = (
            np.hstack([np.asarray(reel[min(i, len(reel) - 1)]) for reel in self._reels])
            for i in range(count)
        )
        first, *rest = (
            Image.fromarray(row).quantize(64, Image.Quantize.MAXCOVERAGE) for row in rows
        )
        delays = [self._delay] * (count - 1) + [2000]
        first.save(file, "GIF", save_all=True, append_images=rest, duration=delays, loop=0)
