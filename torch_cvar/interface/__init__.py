"""One Gymnasium environment as arrays. Past this package, everything is well shaped."""

from torch_cvar._errors import EnvError
from torch_cvar.interface._actions import Actions
from torch_cvar.interface._environments import Environments, Vectorization
from torch_cvar.interface._expectations import (
    attach_expectations,
    follow_layout,
    has_expectations,
    layout_of,
    meet_expectations,
)
from torch_cvar.interface._generators import derived_seed, drawn_from, global_states, seeded
from torch_cvar.interface._importing import imported
from torch_cvar.interface._limits import declared_limits
from torch_cvar.interface._locating import full_name, located, split_name
from torch_cvar.interface._making import EnvSource
from torch_cvar.interface._masks import check_some_action
from torch_cvar.interface._observations import (
    Encoder,
    as_array,
    check_finite,
    leaves,
    name_of,
    named_values,
)
from torch_cvar.interface._readers import Outcome, Singles
from torch_cvar.interface._statistics import Statistics, normalizers, scales_rewards
from torch_cvar.interface._tidy import checked_info, checked_reward
from torch_cvar.interface._vector import declared_mode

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
    "as_array",
    "attach_expectations",
    "check_finite",
    "check_some_action",
    "checked_info",
    "checked_reward",
    "declared_limits",
    "declared_mode",
    "derived_seed",
    "drawn_from",
    "follow_layout",
    "full_name",
    "global_states",
    "has_expectations",
    "imported",
    "layout_of",
    "leaves",
    "located",
    "meet_expectations",
    "name_of",
    "named_values",
    "normalizers",
    "scales_rewards",
    "seeded",
    "split_name",
]
