"""Tasks whose state is partly hidden. In the generated ones, the exact belief is known."""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy.special import ndtri

from cvar_envs._streams import uniform
from games import TimedGames, register

_LEAST_GAIN = 0.08  # Of the belief, for each step.
_THRESHOLDS, _TRIED_EPISODES = (0, 0.2, 0.4, 0.6, 0.8, 1), 1000


class Regimes(NamedTuple):
    """A market or a machine is calm or stressed, and a noisy signal hints at which.

    Exposure earns 1 a step. Under stress it may bring a loss, which is evidence too.
    """

    horizon: int
    alpha: float
    onset: float  # The chances of changing to stress, and back.
    recovery: float
    noise: float  # Of the signal, whose mean is 0 or 1.
    chance: float  # Of a loss, in a step under stress.
    loss: float
    levels: int  # Of exposure. Zero makes it continuous.
    distractors: int  # Further signals, which mean nothing.


class RegimeGames(TimedGames):
    """A state is the regime, the belief in stress, and the signals."""

    def __init__(self, count: int, regimes: Regimes, told: bool) -> None:
        self._regimes, self._told, self.horizon = regimes, told, regimes.horizon
        super().__init__(count)
        self.action_space = spaces.Discrete(regimes.levels) if regimes.levels else spaces.Box(0, 1)
        self.observation_space = spaces.Box(-np.inf, np.inf, (1 + told + regimes.distractors,))

    def first_states(self, draws: np.ndarray) -> np.ndarray:
        usual = self._regimes.onset / (self._regimes.onset + self._regimes.recovery)
        return np.c_[
            draws < usual,
            np.full(len(draws), usual),
            np.zeros((len(draws), 1 + self._regimes.distractors)),
        ]

    def start(self, games: np.ndarray, options: Any) -> None:
        super().start(games, options)
        self._signal(games)

    def play(self, games: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        outcome = super().play(games, actions)
        self._signal(games)
        return outcome

    def move(self, states: Any, actions: Any, draws: np.ndarray, last: Any) -> tuple[Any, Any, Any]:
        task, (stressed, belief) = self._regimes, states[:, :2].T
        exposure = actions / (task.levels - 1 if task.levels else 1)
        lost = stressed * (draws[0] < task.chance)
        spared = belief * (1 - task.chance) / (1 - belief * task.chance)
        belief = np.where(exposure > 0, np.where(lost, 1, spared), belief)
        stressed = np.where(stressed, draws[1] >= task.recovery, draws[1] < task.onset)
        belief = belief * (1 - task.recovery) + (1 - belief) * task.onset
        return np.c_[stressed, belief, states[:, 2:]], exposure * (1 - lost * task.loss), False

    def shown(self, states: np.ndarray) -> np.ndarray:
        return states[:, 2 - self._told :].astype(np.float32)

    def _signal(self, games: np.ndarray) -> None:
        """Draw new ones, and update the belief by Bayes's rule."""
        noise, (stressed, belief) = self._regimes.noise, self._states[games, :2].T
        draws = uniform(self.streams, games, 1 + self._regimes.distractors)
        signals = noise * ndtri(draws.clip(1e-12))
        signals[:, 0] += stressed
        odds = belief / (1 - belief) * np.exp((signals[:, 0] - 0.5) / noise**2)
        self._states[games, 1:] = np.c_[odds / (1 + odds), signals]


@cache
def instance(seed: int) -> Regimes:
    random = np.random.default_rng([seed, 2])
    horizon, alpha = random.choice([50, 100, 200]).item(), random.choice([0.05, 0.1, 0.2]).item()
    recovery, chance = 10 ** random.uniform(-1.7, -1), random.uniform(0.1, 0.6)
    switches = recovery * random.uniform(0.2, 0.7), recovery
    risk = chance, random.uniform(2.5, 6) / chance
    levels, distractors = random.choice([0, 2, 3]).item(), random.integers(3).item()
    return Regimes(horizon, alpha, *switches, random.uniform(0.7, 1.5), *risk, levels, distractors)


def _rule_cvar(task: Regimes, threshold: float, *, remembers: bool) -> float:
    """Of full exposure while a step's expected loss is under the threshold."""
    games, every = RegimeGames(_TRIED_EPISODES, task, told=True), np.arange(_TRIED_EPISODES)
    games.seed(every, every.tolist())
    games.start(every, {})
    returns = np.zeros(_TRIED_EPISODES)
    for _ in range(task.horizon):
        belief, signal = games.observe()[0][:, :2].T
        odds = task.onset / task.recovery * np.exp((signal - 0.5) / task.noise**2)
        risk = (belief if remembers else odds / (1 + odds)) * task.chance * task.loss
        returns += games.play(every, (risk < threshold) * max(task.levels - 1, 1))[0]
    return np.sort(returns)[: int(task.alpha * _TRIED_EPISODES)].mean()


def kept_seeds(seeds: range) -> Iterator[int]:
    """Those in which a rule on the belief has a clearly better tail than one on the signal."""
    for seed in seeds:
        task = instance(seed)
        told, blind = (
            max(_rule_cvar(task, each, remembers=remembers) for each in _THRESHOLDS)
            for remembers in (True, False)
        )
        if told > blind + _LEAST_GAIN * task.horizon:
            yield seed


def _blind_pendulum() -> gym.Env[Any, Any]:
    return gym.wrappers.TransformObservation(
        gym.make("Pendulum-v1"), lambda observation: observation[:2], spaces.Box(-1, 1, (2,))
    )


REGIMES = register(
    "Regimes", lambda count, number, told: RegimeGames(count, instance(number), told)
)
BLIND_PENDULUM = "Suite/BlindPendulum-v0"
gym.register(BLIND_PENDULUM, _blind_pendulum, max_episode_steps=200)
