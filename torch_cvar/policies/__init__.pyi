from ._actor import (
    Actor as Actor,
    distribution_of as distribution_of,
    plays_greedily as plays_greedily,
)
from ._agent import Agent as Agent
from ._capped import (
    INPUT_LIMIT as INPUT_LIMIT,
    BudgetWaves as BudgetWaves,
    CappedPolicy as CappedPolicy,
)
from ._compiled import (
    CompiledPolicy as CompiledPolicy,
    InputScaling as InputScaling,
    as_network as as_network,
)
from ._compound import (
    ImageFeatures as ImageFeatures,
    MixedPolicy as MixedPolicy,
    coarsened as coarsened,
)
from ._exported_file import (
    POLICY_KEY as POLICY_KEY,
    SPACES_KEY as SPACES_KEY,
    ExportedFile as ExportedFile,
)
from ._gaussian import (
    GaussianPolicy as GaussianPolicy,
    action_units as action_units,
    gaussian_heads as gaussian_heads,
    kept_near_bounds as kept_near_bounds,
    limit_noise as limit_noise,
    own_bounds as own_bounds,
    pulled_inside as pulled_inside,
    reopen_noise as reopen_noise,
    unclipped as unclipped,
)
from ._inputs import Decision as Decision, PolicyInputs as PolicyInputs
from ._layers import Standardizer as Standardizer, moments as moments, network as network
from ._limits import (
    INPUTS_OF_A_LIMIT as INPUTS_OF_A_LIMIT,
    NO_FLOOR as NO_FLOOR,
    LimitInputs as LimitInputs,
    LimitScaling as LimitScaling,
    with_caution as with_caution,
    with_more_limits as with_more_limits,
)
from ._memory import LAGS as LAGS, Memory as Memory, memory_of as memory_of
from ._memory_weights import (
    first_layers as first_layers,
    widen_for_summary as widen_for_summary,
    with_memory as with_memory,
)
from ._modules import (
    as_inputs as as_inputs,
    evaluating as evaluating,
    has_hooks as has_hooks,
    like_policy as like_policy,
    on_device as on_device,
    trainable as trainable,
)
from ._noise import (
    ActionNoise as ActionNoise,
    EpisodeNoise as EpisodeNoise,
    GeneratorNoise as GeneratorNoise,
)
from ._scaling import RunningScale as RunningScale
from ._softmax import (
    CategoricalPolicy as CategoricalPolicy,
    LinearSoftmaxPolicy as LinearSoftmaxPolicy,
    MLPSoftmaxPolicy as MLPSoftmaxPolicy,
)
from ._standalone import (
    Standalone as Standalone,
    file_inputs as file_inputs,
    state_sizes as state_sizes,
)
from ._state import (
    CONTEXT_SIZE as CONTEXT_SIZE,
    EpisodeState as EpisodeState,
    Move as Move,
    context_of as context_of,
    costs_read_by as costs_read_by,
)
