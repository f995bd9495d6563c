"""The random generators that an environment may draw from: the global ones, and its own."""

import os
import random
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from numbers import Number
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import torch

GENERATORS = "numpy", "python", "torch"

_KINDS: Any = np.random.Generator, np.random.RandomState, random.Random, torch.Generator
_SEARCH_DEPTH, _SEARCH_WIDTH, _SEARCH_SIZE = 4, 256, 2000  # Limits on a search for generators.

_turn = threading.RLock()  # Threads take turns with the global generators.


def _free_the_turn() -> None:
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):  # The thread that holds it does not exist in a child.
    os.register_at_fork(after_in_child=_free_the_turn)


def seed_globals(seed: int, which: Collection[str] = GENERATORS) -> None:
    # NumPy and Python share an algorithm, but expand a seed in different ways.
    if "numpy" in which:
        np.random.seed([seed & 0xFFFFFFFF, seed >> 32, 1])
    if "python" in which:
        random.seed(seed)
    if "torch" in which:
        torch.default_generator.manual_seed(seed)


def seed_step(seed: int, step: int, which: Collection[str]) -> None:
    """Seed the global generators for one step of an episode. Step 0 is its reset."""
    if which:  # An odd multiplier keeps even torch's 32 bits apart between steps.
        seed_globals((seed + step * 0x9E3779B97F4A7C15) % 2**63, which)


def global_states() -> dict[str, Any]:
    """Values that differ once a generator has been drawn from."""
    legacy: Any = np.random.get_state(legacy=False)
    states = repr(legacy["state"].get("pos")), np.asarray(legacy["state"].get("key")).tobytes()
    return {
        "numpy": (*states, legacy["has_gauss"]),
        "python": random.getstate(),
        "torch": torch.get_rng_state().numpy().tobytes(),
    }


def drawn_from(before: dict[str, Any]) -> list[str]:
    """The generators that have been used since these `global_states`."""
    return [name for name, state in global_states().items() if state != before[name]]


@contextmanager
def torch_seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch's generators inside the block: the CPU's, this device's, and any GPU's in use."""
    kind = "cpu" if device is None else device.type
    kind = "cuda" if kind == "cpu" and torch.cuda.is_initialized() else kind
    devices = [] if kind == "cpu" else range(torch.get_device_module(kind).device_count())
    with _turn, torch.random.fork_rng(devices, device_type=kind if devices else "cuda"):
        (torch if devices else torch.default_generator).manual_seed(seed)
        yield


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed every global generator inside the block, and leave the caller's as they were."""
    with torch_seeded(seed, device):
        numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
        try:
            seed_globals(seed, ("numpy", "python"))
            yield
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)


def derived_seed(*parts: int) -> int:
    """A seed that is unrelated to the seed from any other parts."""
    entropy = np.random.SeedSequence(parts[0], spawn_key=parts[1:])
    return int(entropy.generate_state(1, np.uint64)[0] >> 1)


class OwnGenerators:
    """The generators that an environment keeps. Unseeded, its copies may all draw alike."""

    def __init__(self, env: object, holders: Sequence[object]) -> None:
        """Those of `env` are its attributes. Those of `holders` may lie in helper objects too."""
        self._env, self._holders = env, holders
        self._direct: list[Any] = []
        self._held: list[Any] = []
        self._searches = 2  # The first episode may make more of them.

    def seed(self, seed: int) -> None:
        if self._direct or self._searches:  # It may replace these in any episode.
            attributes = enumerate(vars(self._env).items())
            self._direct = [
                (index, value)
                for index, (name, value) in attributes
                if isinstance(value, _KINDS) and name != "_np_random"
            ]
        if self._searches:
            known = [getattr(self._env, "_np_random", None), *(each for _, each in self._direct)]
            self._held, self._searches = _search(self._holders, known), self._searches - 1
        for index, generator in self._direct:
            _reseed(generator, derived_seed(seed, index))
        for index, generator in enumerate(self._held):
            _reseed(generator, derived_seed(seed, index, 1))


def _reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    elif type(generator) is torch.Generator:
        generator.manual_seed(seed)
    else:
        generator.seed(seed % 2**32)


def _search(holders: Sequence[object], known: list[Any]) -> list[Any]:
    """Breadth first, through attributes and containers."""
    shared = np.random.get_state.__self__, random.random.__self__, torch.default_generator  # type: ignore[attr-defined]
    seen, found, level = set(map(id, (*known, *shared, *holders))), list[Any](), list(holders)
    for _ in range(_SEARCH_DEPTH):
        parts, level = (part for holder in level for part in _parts(holder)), []
        for part in islice(parts, _SEARCH_SIZE):
            if id(part) not in seen:
                seen.add(id(part))
                (found if isinstance(part, _KINDS) else level).append(part)
    return found


def _parts(holder: Any) -> list[Any]:
    if isinstance(holder, type | ModuleType | FunctionType):
        return []
    if not isinstance(holder, list | tuple):
        holder = (holder if isinstance(holder, dict) else getattr(holder, "__dict__", {})).values()
    return [part for part in islice(holder, _SEARCH_WIDTH) if not isinstance(part, Number | str)]
