"""The global random generators of NumPy, Python and torch, from which an environment may draw."""

import random
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

GENERATORS = "numpy", "python", "torch"


def seed_globals(seed: int, which: Collection[str] = GENERATORS) -> None:
    # NumPy and Python share an algorithm, but expand a seed in different ways.
    if "numpy" in which:
        np.random.seed([seed & 0xFFFFFFFF, seed >> 32, 1])
    if "python" in which:
        random.seed(seed)
    if "torch" in which:
        torch.default_generator.manual_seed(seed)


def global_states() -> dict[str, Any]:
    """Values that differ once a generator has been drawn from."""
    legacy: Any = np.random.get_state(legacy=False)
    states = repr(legacy["state"].get("pos")), np.asarray(legacy["state"].get("key")).tobytes()
    return {
        "numpy": (*states, legacy["has_gauss"]),
        "python": random.getstate(),
        "torch": torch.get_rng_state().numpy().tobytes(),
    }


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed every global generator inside the block, and leave the caller's as they were."""
    kind = "cpu" if device is None else device.type
    devices = [] if kind == "cpu" else range(torch.get_device_module(kind).device_count())
    numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
    try:
        with torch.random.fork_rng(devices, device_type=kind if devices else "cuda"):
            seed_globals(seed)
            if devices:
                torch.manual_seed(seed)
            yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def derived_seed(*parts: int) -> int:
    """A seed that is unrelated to the seed from any other parts."""
    entropy = np.random.SeedSequence(parts[0], spawn_key=parts[1:])
    return int(entropy.generate_state(1, np.uint64)[0] >> 1)


def reseed_attributes(owner: object, seed: int) -> None:
    """Seed the generators that an object keeps. Unseeded, its copies may all draw alike."""
    for index, (name, value) in enumerate(vars(owner).items()):
        if not isinstance(value, _KINDS) or name == "_np_random":
            continue
        own = derived_seed(seed, index)
        if isinstance(value, np.random.Generator):
            value.bit_generator.state = type(value.bit_generator)(own).state
        elif type(value) is torch.Generator:
            value.manual_seed(own)
        else:
            value.seed(own % 2**32)


def keeps_generators(owner: object) -> bool:
    return any(isinstance(v, _KINDS) and k != "_np_random" for k, v in vars(owner).items())


_KINDS: Any = np.random.Generator, np.random.RandomState, random.Random, torch.Generator
