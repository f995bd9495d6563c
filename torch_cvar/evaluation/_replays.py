"""A GIF of a typical episode beside one from the tail."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont

from torch_cvar.interface import derived_seed, seeded
from torch_cvar.sampling import Agent, EpisodeSampler, Request

# Plays the episode of this index in the environment, and yields the return so far at each state.
_Replay = Callable[[int], Iterator[float]]

_MARGIN, _HEADER, _PANEL = 10, 46, 400  # Pixels.
_BACKGROUND, _INK = (38, 42, 54), (235, 235, 235)


class CannotRender(Exception):
    """The environment gives no pictures."""


def _drawn_env(sampler: EpisodeSampler) -> gym.Env[Any, Any]:
    if "rgb_array" not in sampler.envs.first.metadata.get("render_modes", ()):
        raise CannotRender("it has no rgb_array rendering")
    env = sampler.envs.make(render_mode="rgb_array")
    try:
        env.reset(seed=0)
        env.render()
    except gym.error.DependencyNotInstalled as error:
        raise CannotRender(str(error)) from error
    return env


def _kernel_games(
    sampler: EpisodeSampler, env: gym.Env[Any, Any], request: Request
) -> tuple[np.ndarray, _Replay]:
    player = sampler.player.kernel(request)

    def replay(game: int) -> Iterator[float]:
        trace, total = player.trace(game), 0.0
        board = env.reset(options={"piece": trace.pieces[0]})[0]["board"]
        yield total
        # A truncated game drew no piece after its last move.
        for action, piece in zip(trace.actions, [*trace.pieces[1:], 0], strict=False):
            observation, reward, *_ = env.step(action)
            total, board = total + float(reward), observation["board"]
            env.reset(options={"board": board, "piece": piece})  # The kernel drew the pieces.
            yield total

    return player.play(np.arange(request.count)).returns, replay


def _any_episodes(
    sampler: EpisodeSampler, env: gym.Env[Any, Any], request: Request
) -> tuple[np.ndarray, _Replay]:
    agent = Agent(sampler.policy, env, greedy=request.greedy)
    limit = sampler.player.cuts.step

    def replay(episode: int) -> Iterator[float]:
        seed, total = derived_seed(request.seed, episode) % 2**31, 0.0
        with seeded(seed, torch.device("cpu")):
            action = agent.start(*env.reset(seed=seed))
            yield total
            for _ in range(limit):
                observation, reward, terminated, truncated, info = env.step(action)
                yield (total := total + float(reward))
                if terminated or truncated:
                    return
                action = agent.step(observation, reward, info)

    return np.array([list(replay(episode))[-1] for episode in range(request.count)]), replay


def _panel(pixels: Any, title: str, step: int, total: float) -> Image.Image:
    picture = Image.fromarray(pixels)
    picture.thumbnail((_PANEL, _PANEL))
    size = max(picture.width, 160) + 2 * _MARGIN, picture.height + _HEADER + _MARGIN
    panel = Image.new("RGB", size, _BACKGROUND)
    panel.paste(picture, (_MARGIN, _HEADER))
    text = f"{title}\nstep {step}, return {total:.4g}"
    ImageDraw.Draw(panel).text((_MARGIN, 6), text, _INK, ImageFont.load_default(14))
    return panel


def write_replay(
    sampler: EpisodeSampler,
    path: Path,
    episodes: int,
    alpha: float,
    seed: int,
    greedy: bool,
    max_frames: int,
) -> tuple[float, float]:
    """Write the GIF, and give the returns of the two episodes in it."""
    with _drawn_env(sampler) as env:
        play = _kernel_games if sampler.compiled else _any_episodes
        returns, replay = play(sampler, env, Request(episodes, seed, greedy))
        order = returns.argsort(kind="stable")
        chosen = {
            "typical": order[episodes // 2],
            "from the tail": order[int(episodes * alpha / 2)],
        }
        lengths = [len(list(replay(episode))) for episode in chosen.values()]
        stride, films, totals = -(-(max(lengths) - 1) // (max_frames - 1)), [], []
        for (title, episode), length in zip(chosen.items(), lengths, strict=True):
            film = []
            for step, total in enumerate(replay(episode)):
                if step % stride == 0 or step == length - 1:
                    film.append(_panel(env.render(), title, step, total))
            films.append(film)
            totals.append(total)
        delay = max(40, 1000 // env.metadata.get("render_fps", 10))
    count = max(map(len, films))
    pairs = (
        np.hstack([np.asarray(film[min(i, len(film) - 1)]) for film in films]) for i in range(count)
    )
    first, *rest = (
        Image.fromarray(pair).quantize(64, Image.Quantize.MAXCOVERAGE) for pair in pairs
    )
    delays = [delay] * (count - 1) + [2000]
    first.save(path, save_all=True, append_images=rest, duration=delays, loop=0)
    return totals[0], totals[1]
