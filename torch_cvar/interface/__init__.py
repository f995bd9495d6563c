"""One Gymnasium environment as arrays. Past this package, everything is well shaped."""

from torch_cvar.interface._actions import Actions
from torch_cvar.interface._conditions import Conditions
from torch_cvar.interface._environments import Environments, EnvSource, Vectorization
from torch_cvar.interface._errors import EnvError
from torch_cvar.interface._families import declared
from torch_cvar.interface._generators import GENERATORS, derived_seed, global_states, seeded
from torch_cvar.interface._locating import located
from torch_cvar.interface._observations import Encoder, check_finite, leaves, named_values
from torch_cvar.interface._readers import Outcome, Singles
from torch_cvar.interface._statistics import Statistics, attach_statistics
from torch_cvar.interface._tidy import checked_info, tidied
from torch_cvar.interface._tilts import reported_log_ratio, tilt_options

__all__ = [
    "GENERATORS",
    "Actions",
    "Conditions",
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
    "declared",
    "derived_seed",
    "global_states",
    "leaves",
    "located",
    "named_values",
    "reported_log_ratio",
    "seeded",
    "tidied",
    "tilt_options",
]
