"""Where the randomness of sampled actions comes from."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cvar.environments import derived_seed, torch_seeded
from torch_cvar.policies._inputs import PolicyInputs

_ACTIONS = 0xAC7  # Keeps the actions' noise apart from the environments' seeds.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


class ActionNoise:
    """Torch's global generator. The subclasses draw from generators of their own."""

    def uniforms(self, inputs: PolicyInputs, width: int) -> np.ndarray:
        """(rows, width), between 0 and 1."""
        return torch.rand(len(inputs.encoded), width, dtype=torch.float64).numpy()

    def normals(self, inputs: PolicyInputs, width: int) -> np.ndarray:
        return torch.special.ndtri(torch.from_numpy(self.uniforms(inputs, width))).numpy()

    def sample(self, distribution: Any, inputs: PolicyInputs, width: int) -> Tensor:
        return distribution.sample()


class EpisodeNoise(ActionNoise):
    """A SplitMix64 stream for each episode, so that its actions depend on its number alone."""

    def __init__(self, seed: int, numbers: np.ndarray) -> None:
        """`numbers` gives each copy's episode number within the batch."""
        start = np.uint64(derived_seed(seed, _ACTIONS, 0))
        self._streams = _scrambled(start + _INCREMENT * numbers.astype(np.uint64))[:, None]

    def uniforms(self, inputs: PolicyInputs, width: int) -> np.ndarray:
        used = (width * inputs.state.steps[:, None]).astype(np.uint64)
        places = used + np.arange(1, width + 1, dtype=np.uint64)
        bits = _scrambled(self._streams[inputs.copies] + _INCREMENT * places) >> np.uint64(12)
        return (bits + 0.5) * 2.0**-52

    def sample(self, distribution: Any, inputs: PolicyInputs, width: int) -> Tensor:
        return distribution.sample(torch.from_numpy(self.uniforms(inputs, width)))


class GeneratorNoise(ActionNoise):
    """One NumPy generator for all episodes."""

    def __init__(self, random: np.random.Generator, device: torch.device) -> None:
        self._random, self._device = random, device

    def uniforms(self, inputs: PolicyInputs, width: int) -> np.ndarray:
        return self._random.random((len(inputs.encoded), width))

    def normals(self, inputs: PolicyInputs, width: int) -> np.ndarray:
        return self._random.standard_normal((len(inputs.encoded), width), np.float32).astype(float)

    def sample(self, distribution: Any, inputs: PolicyInputs, width: int) -> Tensor:
        # The environment may draw from torch's global generator too.
        with torch_seeded(int(self._random.integers(2**62)), self._device):
            return distribution.sample()


def _scrambled(states: np.ndarray) -> np.ndarray:
    states = (states ^ (states >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    states = (states ^ (states >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return states ^ (states >> np.uint64(31))
