"""Risk measures and their advantages, as pure tensor functions.

Returns are rewards, and `alpha` is the mass of the worst tail. An objective's gradient is
`mean(advantage * grad(log_prob))`.
"""

from torch_cvar.risk._checks import (
    CVaRWarning,
    Values,
    Warner,
    as_floats,
    check_finite,
    check_some_weight,
    checked_alpha,
    checked_batch,
    checked_log_weights,
    readable,
    require,
    silent,
    unwarned,
    warn_if_confidence_level,
    widest,
)
from torch_cvar.risk._cvar import (
    conditional_value_at_risk,
    cvar_advantages,
    tail_advantages,
    tail_mean,
    value_at_risk,
)
from torch_cvar.risk._mean import centred, mean_advantages, weighted_mean
from torch_cvar.risk._quantile import Warn, effective_size, effective_tail_size, quantile
from torch_cvar.risk._spectral import (
    Distortion,
    Wang,
    check_distortion,
    distorted_advantages,
    spectral_advantages,
    spectral_risk,
)
