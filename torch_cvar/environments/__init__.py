"""One Gymnasium environment as arrays. Past this package, everything is well shaped."""

from torch_cvar.environments._actions import Actions
from torch_cvar.environments._conditions import Conditions
from torch_cvar.environments._conforming import checked_info, checked_reward
from torch_cvar.environments._costs import PATIENCE, CostReader
from torch_cvar.environments._environments import Environments, Vectorization
from torch_cvar.environments._expectations import (
    Spaces,
    attach_expectations,
    has_expectations,
    meet_expectations,
)
from torch_cvar.environments._families import declared
from torch_cvar.environments._generators import (
    derived_seed,
    drawn_from,
    global_states,
    seed_step,
    seeded,
    torch_seeded,
)
from torch_cvar.environments._importing import imported
from torch_cvar.environments._limits import declared_limits
from torch_cvar.environments._locating import full_name, located, split_name
from torch_cvar.environments._making import EnvSource
from torch_cvar.environments._masks import check_some_action
from torch_cvar.environments._meter import OutOfSteps, StepMeter, count_steps
from torch_cvar.environments._observations import (
    Encoder,
    as_array,
    check_finite,
    leaves,
    name_of,
    named_values,
)
from torch_cvar.environments._resets import (
    IGNORED_MASK,
    keeps_autoresets,
    reset_some,
    take_autoresets,
)
from torch_cvar.environments._scenario_lists import (
    PARTS,
    declared_scenarios,
    described_scenarios,
    plain_scenario,
    scenario_text,
    scenario_values,
    times_of,
)
from torch_cvar.environments._scenarios import (
    Scenarios,
    Schedule,
    estimated_overlap,
    timetable_options,
    whole_passes,
)
from torch_cvar.environments._singles import SingleEnvsReader
from torch_cvar.environments._statistics import (
    REWARD_SCALING,
    Statistics,
    is_blank,
    normalizers,
    refuse_reward_scaling,
)
from torch_cvar.environments._trials import MOST_REPEATED_STEPS
from torch_cvar.environments._vector import VectorReader, VectorStep, declared_mode
