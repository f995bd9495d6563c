"""`CVaR/GuardedMaze-v0`: a short path past a guard, or a long safe one.

The task is that of Greenberg et al., "Efficient Risk-Averse Reinforcement Learning" (2022).
"""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode

from cvar_envs._batch import Games, GamesVectorEnv, Info, SingleGameEnv
from cvar_envs._streams import uniform

_SIZE = 8
_FLOOR, _WALL, _GUARD, _GOAL = range(4)
_MAP = np.full((_SIZE, _SIZE), _WALL)  # Indexed by (x, y).
_MAP[1:-1, 1:-1] = _FLOOR
_MAP[3:6, 5] = _MAP[5, 2:6] = _WALL
_MAP[5, 1], _MAP[6, 2] = _GUARD, _GOAL

_MOVES = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)])
_NOISE, _GUARD_CHANCE, _MEAN_CHARGE = 0.2, 0.2, 32.0
_GOAL_PAY, _COSTLY_STEPS, _MAX_STEPS = 16.0, 32, 160

_METADATA = {"render_modes": ["rgb_array"], "render_fps": 5}
_PIXELS = 32  # To a cell.
_COLOURS = np.array([(24, 27, 36), (90, 96, 112), (213, 94, 0), (0, 158, 115)], dtype=np.uint8)
_AGENT_COLOUR = (86, 180, 233)


def _terrain(positions: np.ndarray) -> np.ndarray:
    x, y = np.rint(positions).clip(0, _SIZE - 1).astype(np.intp).T
    return _MAP[x, y]


class _MazeGames(Games):
    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._positions = np.ones((count, 2))
        self._charges = np.zeros(count)  # What the guard has yet to take.
        self._steps = np.zeros(count, dtype=np.int64)
        self.action_space = spaces.Discrete(len(_MOVES))
        self.observation_space = spaces.Box(0, 1, (_SIZE * _SIZE,), np.float32)

    def start(self, games: np.ndarray, options: Info) -> None:
        draws = uniform(self.streams, games, 4)
        self._positions[games] = 0.6 + 3 * draws[:, :2]
        guarded = draws[:, 2] < _GUARD_CHANCE
        self._charges[games] = guarded * -_MEAN_CHARGE * np.log1p(-draws[:, 3])
        self._steps[games] = 0

    def play(self, games: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        size, turn = uniform(self.streams, games, 2).T  # Box and Muller's transform.
        noise = _NOISE * np.sqrt(-2 * np.log1p(-size)) * np.exp(2j * np.pi * turn)
        start = self._positions[games]
        end = start + _MOVES[actions] + noise.view(np.float64).reshape(-1, 2)
        midway = _terrain((start + end) / 2)
        blocked = (midway == _WALL) | (_terrain(end) == _WALL)
        self._positions[games] = end = np.where(blocked[:, None], start, end)
        here = _terrain(end)
        charges = self._charges[games] * ((here == _GUARD) | (midway == _GUARD))
        self._charges[games] -= charges
        self._steps[games] += 1
        steps, arrived = self._steps[games], here == _GOAL
        rewards = np.where(arrived, _GOAL_PAY, 0.0 - (steps <= _COSTLY_STEPS)) - charges
        return rewards, arrived, steps >= _MAX_STEPS

    def observe(self) -> tuple[Any, Info]:
        corner = self._positions.astype(np.intp)
        x, y = (self._positions - corner).T
        cells = np.zeros((self.count, _SIZE * _SIZE), dtype=np.float32)
        at = np.arange(self.count) * _SIZE * _SIZE + corner[:, 0] * _SIZE + corner[:, 1]
        flat = cells.reshape(-1)
        flat[at], flat[at + 1] = (1 - x) * (1 - y), (1 - x) * y
        flat[at + _SIZE], flat[at + _SIZE + 1] = x * (1 - y), x * y
        return cells, {}

    def render(self, game: int, mode: str) -> Any:
        pixels = _COLOURS[_MAP].repeat(_PIXELS, axis=0).repeat(_PIXELS, axis=1)
        x, y = (np.arange(len(pixels)) + 0.5) / _PIXELS - 0.5 - self._positions[game][:, None]
        pixels[np.hypot(x[:, None], y) < 0.3] = _AGENT_COLOUR
        return np.rot90(pixels).copy()


class GuardedMazeEnv(SingleGameEnv):
    """One game. The actions are left, right, down and up."""

    metadata = _METADATA

    def __init__(self, render_mode: str | None = None) -> None:
        super().__init__(_MazeGames(1), render_mode)


class GuardedMazeVectorEnv(GamesVectorEnv):
    """Many games in one array."""

    metadata = _METADATA

    def __init__(
        self,
        num_envs: int = 1,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        super().__init__(_MazeGames(num_envs), render_mode, autoreset_mode)
