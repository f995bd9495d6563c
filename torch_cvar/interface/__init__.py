"""One Gymnasium environment as arrays. Past this package, everything is well shaped."""

from torch_cvar._errors import EnvError
from torch_cvar.interface._actions import Actions
from torch_cvar.interface._environments import Environments, Vectorization
from torch_cvar.interface._expectations import (
    Spaces,
    attach_expectations,
    has_expectations,
    meet_expectations,
)
from torch_cvar.interface._generators import (
    derived_seed,
    drawn_from,
    global_states,
    seeded,
    torch_seeded,
)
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
from torch_cvar.interface._pools import SinglePool
from torch_cvar.interface._readers import Outcome, Singles
from torch_cvar.interface._resets import IGNORED_MASK, keeps_autoresets, reset_some, take_autoresets
from torch_cvar.interface._statistics import (
    REWARD_SCALING,
    Statistics,
    is_blank,
    normalizers,
    refuse_reward_scaling,
)
from torch_cvar.interface._tidy import checked_info, checked_reward
from torch_cvar.interface._vector import declared_mode

__all__ = [
    "IGNORED_MASK",
    "REWARD_SCALING",
    "Actions",
    "Encoder",
    "EnvError",
    "EnvSource",
    "Environments",
    "Outcome",
    "SinglePool",
    "Singles",
    "Spaces",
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
    "full_name",
    "global_states",
    "has_expectations",
    "imported",
    "is_blank",
    "keeps_autoresets",
    "leaves",
    "located",
    "meet_expectations",
    "name_of",
    "named_values",
    "normalizers",
    "refuse_reward_scaling",
    "reset_some",
    "seeded",
    "split_name",
    "take_autoresets",
    "torch_seeded",
]
