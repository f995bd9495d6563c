"""One small random stream per game (SplitMix64), so that no game depends on its neighbours."""

from typing import Any

import numpy as np

from cvar_envs._compile import inline, kernel

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


@inline
def scramble(state: Any) -> Any:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@inline
def advance(state: Any) -> tuple[Any, float]:
    """The next state, and a uniform number in [0, 1) from its top 53 bits."""
    state = state + _INCREMENT
    return state, np.int64(scramble(state) >> np.uint64(11)) * 2.0**-53


@kernel
def _scramble_all(states: np.ndarray) -> None:
    for game in range(len(states)):
        states[game] = scramble(states[game] + _INCREMENT)


@kernel
def _draw(states: np.ndarray, games: np.ndarray, out: np.ndarray) -> None:
    for row, game in enumerate(games):
        for column in range(out.shape[1]):
            states[game], out[row, column] = advance(states[game])


def stream_states(seeds: np.ndarray) -> np.ndarray:
    """Unrelated starting states for any seeds, even consecutive ones."""
    states = np.array(seeds, dtype=np.uint64)
    _scramble_all(states)
    return states


def uniform(states: np.ndarray, games: np.ndarray, count: int) -> np.ndarray:
    """Draw `count` numbers in [0, 1) from each listed game's stream: (len(games), count)."""
    out = np.empty((len(games), count))
    _draw(states, games, out)
    return out
