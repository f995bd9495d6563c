"""The random numbers of a batch's episodes, which depend on an episode's number alone."""

import numpy as np

from torch_cvar.interface import derived_seed
from torch_cvar.sampling._request import Request

_ACTIONS = 0xAC7  # Keeps the actions' noise apart from the environments' seeds.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


def block_seeds(request: Request, block: int, size: int) -> tuple[int, int]:
    """The seed of a block's global generators, and that of its first episode's `reset`."""
    seed = derived_seed(request.seed, block)
    if request.seeded_by_block:
        return seed, seed % 2**31
    return seed, derived_seed(request.seed, 0) % 2**31 + block * size


class ActionNoise:
    """A SplitMix64 stream for each episode, which can be read at any step."""

    def __init__(self, seed: int, numbers: np.ndarray, width: int) -> None:
        """`width` is how many numbers an action needs."""
        start = np.uint64(derived_seed(seed, _ACTIONS, 0))
        self._states = _scrambled(start + _INCREMENT * numbers.astype(np.uint64))[:, None]
        self._columns = np.arange(1, width + 1, dtype=np.uint64)

    def uniforms(self, rows: np.ndarray, step: int) -> np.ndarray:
        """(rows, width), strictly between 0 and 1."""
        places = self._columns + np.uint64(step * len(self._columns))
        bits = _scrambled(self._states[rows] + _INCREMENT * places) >> np.uint64(12)
        return (bits + 0.5) * 2.0**-52


def _scrambled(states: np.ndarray) -> np.ndarray:
    states = (states ^ (states >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    states = (states ^ (states >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return states ^ (states >> np.uint64(31))
