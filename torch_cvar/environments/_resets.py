"""Resetting some copies of a vector environment, which not every one does as it is asked."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode

from torch_cvar._errors import EnvError

IGNORED_MASK = (
    'the vector environment ignores options["reset_mask"] and has reset all its copies, which '
    "would join or cut their episodes. Under autoreset, leave that reset() out. Otherwise make "
    'the copies with vectorization_mode="sync", or have reset() obey the mask'
)


class _Options(dict[str, Any]):
    """They note whether the mask was looked up, or copied along with the rest."""

    was_read = False

    def __getitem__(self, name: str) -> Any:
        self.was_read |= name == "reset_mask"
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self.was_read |= name == "reset_mask"
        return super().get(name, default)

    def pop(self, name: str, *default: Any) -> Any:
        self.was_read |= name == "reset_mask"
        return super().pop(name, *default)

    def items(self) -> Any:
        self.was_read = True
        return super().items()

    def __iter__(self) -> Iterator[str]:  # With this, `dict(options)` looks up each key.
        return super().__iter__()


def reset_some(env: Any, seed: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    """`env.reset` with a `reset_mask`, or an error if the environment never looks at that."""
    watched, everyone = _Options(options), all(options["reset_mask"])
    result = env.reset(seed=seed, options=watched)
    if not (everyone or watched.was_read):
        raise EnvError(IGNORED_MASK)
    return result


def keeps_autoresets(env: Any) -> bool:
    """Without shared memory, a worker whose episode had ended resets again after `reset`."""
    inner = env.unwrapped
    next_step = getattr(inner, "autoreset_mode", None) is AutoresetMode.NEXT_STEP
    return isinstance(inner, AsyncVectorEnv) and next_step and not inner.shared_memory


def take_autoresets(env: Any, ended: np.ndarray) -> None:
    """Have these workers do their pending reset now. A step of all copies could end others."""
    for pipe in (env.unwrapped.parent_pipes[copy] for copy in np.flatnonzero(ended)):
        pipe.send(("step", None))
        pipe.recv()
