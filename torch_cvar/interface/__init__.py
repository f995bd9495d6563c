"""One Gymnasium environment as arrays. Past this package, everything is well shaped."""

from torch_cvar.interface._actions import Actions
from torch_cvar.interface._environments import Environments, EnvSource, Vectorization
from torch_cvar.interface._errors import EnvError
from torch_cvar.interface._generators import GENERATORS, derived_seed, global_states, seeded
from torch_cvar.interface._locating import located
from torch_cvar.interface._observations import Encoder, check_finite, leaves, named_values
from torch_cvar.interface._readers import Outcome, Singles
from torch_cvar.interface._statistics import Statistics, attach_statistics
from torch_cvar.interface._tidy import checked_info, tidied

__all__ = [
    "GENERATORS",
    "Actions",
    "Encoder",
    "EnvError",
    "EnvSource",
    "Environments",
    "Outcome",
    "Singles",
    "Statistics",
    "Vectorization",
    "attach_statistics",
    "check_finite",
    "checked_info",
    "derived_seed",
    "global_states",
    "leaves",
    "located",
    "named_values",
    "seeded",
    "tidied",
]
