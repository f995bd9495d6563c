"""One Gymnasium environment as arrays. Past this package, everything is well shaped."""

from torch_cvar._errors import EnvError
from torch_cvar.interface._actions import Actions
from torch_cvar.interface._environments import Environments, Vectorization
from torch_cvar.interface._expectations import (
    attach_expectations,
    follow_layout,
    layout_of,
    meet_expectations,
)
from torch_cvar.interface._generators import derived_seed, drawn_from, global_states, seeded
from torch_cvar.interface._locating import located
from torch_cvar.interface._making import EnvSource
from torch_cvar.interface._observations import Encoder, check_finite, leaves, named_values
from torch_cvar.interface._readers import Outcome, Singles
from torch_cvar.interface._statistics import Statistics
from torch_cvar.interface._tidy import checked_info

__all__ = [
    "Actions",
    "Encoder",
    "EnvError",
    "EnvSource",
    "Environments",
    "Outcome",
    "Singles",
    "Statistics",
    "Vectorization",
    "attach_expectations",
    "check_finite",
    "checked_info",
    "derived_seed",
    "drawn_from",
    "follow_layout",
    "global_states",
    "layout_of",
    "leaves",
    "located",
    "meet_expectations",
    "named_values",
    "seeded",
]
