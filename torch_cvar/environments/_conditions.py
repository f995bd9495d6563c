"""What an episode draws at its start, and the wrapper that offers those draws for tilting.

The wrapper follows the protocol of docs/importance-sampling.md, as a tilted environment does.
"""

import math
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from torch_cvar.environments._families import CHOICES, declared, from_normals, probabilities

# The shares of a proposal's episodes from the true, the widened and the fitted distribution.
_TRUE, _WIDENED, _FITTED = 0.3, 0.2, 0.5
_WIDE, _WIDENED_AT_ONCE = 2.5, 1.5  # A widened normal's scale, and how many parts are widened.
_OWN_STREAM = 0xC0D1  # Keeps the draws apart from those of an environment with the same seed.


class Conditions:
    """A *draw* is a row of standard normals and then of choices, from which the values follow.

    A *tilt* is a row of the normals' shifts, their log-scales, and what is added to the choices'
    probabilities.

    Attributes:
        normals: How many there are.
        chances: (choices, outcomes): the true probabilities, padded with zeros.
        choices: For each condition that is made of choices, its columns of a draw.
    """

    def __init__(self, conditions: Mapping[str, Any] | str) -> None:
        self.declared = declared(conditions)
        self._parts: dict[str, tuple[slice, tuple[int, ...], Any]] = {}
        self.normals, rows = 0, list[np.ndarray]()
        for name, plain in self.declared.items():
            if plain["family"] not in CHOICES:
                shape, values = from_normals(plain)
                start, self.normals = self.normals, self.normals + math.prod(shape)
                self._parts[name] = slice(start, self.normals), shape, values
        self.choices: dict[str, slice] = {}
        for name, plain in self.declared.items():
            if plain["family"] in CHOICES:
                probs, start = probabilities(plain), self.normals + len(rows)
                rows += list(probs.reshape(-1, probs.shape[-1]))
                self.choices[name] = slice(start, self.normals + len(rows))
                self._parts[name] = self.choices[name], probs.shape[:-1], np.int64
        self.chances = np.zeros((len(rows), max(map(len, rows), default=1)))
        for padded, row in zip(self.chances, rows, strict=True):
            padded[: len(row)] = row
        self.size, self._rows = self.normals + len(rows), np.arange(len(rows))
        self._even = (self.chances > 0) / (self.chances > 0).sum(1, keepdims=True)
        self._widening = min(1, _WIDENED_AT_ONCE / max(self.size, 1))

    def __reduce__(self) -> Any:
        return Conditions, (self.declared,)

    def tilt_of(self, shifts: Any = 0, scales: Any = 1, chances: Any = None) -> np.ndarray:
        """By default, the tilt that is fitted to nothing yet."""
        added = self.chances * 0 if chances is None else chances - self.chances
        zeros = np.zeros(self.normals)
        return np.concatenate([zeros + shifts, zeros + np.log(scales), added.ravel()])

    def unpacked(self, tilt: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shifts, scales and chances of a tilt."""
        count = self.normals
        if np.shape(tilt) != (2 * count + self.chances.size,):
            raise ValueError("the tilt of conditions must be one that fit_tilt gave for them")
        added = tilt[2 * count :].reshape(self.chances.shape)
        chances = np.maximum(self.chances + added, 0) * (self.chances > 0)
        return tilt[:count], np.exp(tilt[count : 2 * count]), chances / chances.sum(1)[:, None]

    def draw(self, random: np.random.Generator, fitted: Any) -> np.ndarray:
        """From the proposal of an `unpacked` tilt, or with None from the true distribution."""
        normals, chances = random.standard_normal(self.normals), self.chances
        which = 0 if fitted is None else random.random()
        if which >= _TRUE + _WIDENED:
            normals, chances = fitted[0] + fitted[1] * normals, fitted[2]
        elif which >= _TRUE:
            widened = random.random(self.size) < self._widening
            normals[widened[: self.normals]] *= _WIDE
            chances = np.where(widened[self.normals :, None], self._even, chances)
        edges = chances.cumsum(1)
        picks = (edges <= random.random((len(edges), 1)) * edges[:, -1:]).sum(1)
        return np.concatenate([normals, picks])

    def log_ratio(self, draw: np.ndarray, fitted: Any) -> float:
        """log(f / g), where g is the whole mixture. So a weight is at most 1 / 0.3, unclipped."""
        (shifts, scales, chances), z = fitted, draw[: self.normals]
        picked = self._rows, draw[self.normals :].astype(np.intp)
        true, half = self.chances[picked], z * z / 2
        wide = np.exp(np.minimum(half * (1 - _WIDE**-2), 700)) / _WIDE
        wide = np.concatenate([wide, self._even[picked] / true])
        by_widened = np.log1p(self._widening * (wide - 1)).sum()
        by_fitted = (half - ((z - shifts) / scales) ** 2 / 2 - np.log(scales)).sum()
        by_fitted += np.log(chances[picked] / true + 1e-300).sum()
        top = max(0, by_widened, by_fitted)
        parts = (_TRUE, 0), (_WIDENED, by_widened), (_FITTED, by_fitted)
        return -top - math.log(sum(share * math.exp(part - top) for share, part in parts))

    def values(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """Each condition's, with the draws' leading axes first."""
        parts = ((name, *self._parts[name]) for name in self.declared)
        return {
            name: np.asarray(values(draws[..., columns].reshape(draws.shape[:-1] + shape)))
            for name, columns, shape, values in parts
        }

    def options(self, draw: np.ndarray) -> dict[str, Any]:
        """One draw's values, as `reset` gets them."""
        return {
            name: each if each.ndim else each.item() for name, each in self.values(draw).items()
        }

    def for_trial(self, seed: int, flipped: bool = False) -> dict[str, Any]:
        """Options in which rare values are common. The `flipped` ones differ in every part."""
        random = np.random.default_rng([seed, _OWN_STREAM])
        normals = (-_WIDE if flipped else _WIDE) * random.standard_normal(self.normals)
        possible = [np.flatnonzero(row) for row in self.chances]
        picks = [each[(random.integers(len(each)) + flipped) % len(each)] for each in possible]
        return self.options(np.concatenate([normals, picks]))


class Conditioned(gym.Wrapper[Any, Any, Any, Any]):
    """Draws the conditions from each episode's seed, and passes them on as `reset`'s options."""

    def __init__(self, env: gym.Env[Any, Any], conditions: Conditions) -> None:
        super().__init__(env)
        self._conditions, self._random = conditions, np.random.default_rng()
        self._tilt: Any = None
        self._fitted: Any = None

    @property
    def spec(self) -> Any:  # type: ignore[override]
        return self.env.spec

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        conditions, tilt = self._conditions, (options or {}).get("tilt")
        if seed is not None:
            self._random = np.random.default_rng([seed, _OWN_STREAM])
        if tilt is not self._tilt:
            self._fitted, self._tilt = None if tilt is None else conditions.unpacked(tilt), tilt
        draw = conditions.draw(self._random, self._fitted)
        others = {name: value for name, value in (options or {}).items() if name != "tilt"}
        observation, info = self.env.reset(seed=seed, options=conditions.options(draw) | others)
        log_ratio = 0.0 if tilt is None else conditions.log_ratio(draw, self._fitted)
        return observation, info | {"log_ratio": log_ratio, "draw": draw}
