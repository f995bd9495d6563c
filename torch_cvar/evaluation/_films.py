"""A GIF of episodes side by side, for an environment that renders."""

from collections.abc import Mapping
from typing import IO, Any

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torch_cvar._errors import CannotRender
from torch_cvar.environments import seeded
from torch_cvar.evaluation._ids import EpisodeId
from torch_cvar.evaluation._judging import request_of
from torch_cvar.evaluation._layout import number
from torch_cvar.evaluation._replays import Replay
from torch_cvar.rollouts import EpisodeSampler

_MARGIN, _HEADER, _PANEL = 10, 46, 400  # Pixels.
_BACKGROUND, _INK = (38, 42, 54), (235, 235, 235)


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
                end, request = min(length, lengths[-1]), request_of(sampler, episode.batch)
                states = sampler.player.act_out(request, episode.position, env)
                self._reels.append(
                    [
                        _panel(env.render(), title, step, totals[step])
                        for step, _ in enumerate(states)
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
