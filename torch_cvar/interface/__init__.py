"""One Gymnasium environment as arrays. Past this package, everything is well shaped."""

from torch_cvar.interface._actions import Actions
from torch_cvar.interface._environments import Environments, EnvSource, Vectorization
from torch_cvar.interface._observations import Encoder, stack
from torch_cvar.interface._pools import Outcome, single_masks

__all__ = [
    "Actions",
    "Encoder",
    "EnvSource",
    "Environments",
    "Outcome",
    "Vectorization",
    "single_masks",
    "stack",
]
