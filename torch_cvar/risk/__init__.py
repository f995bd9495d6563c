"""Risk measures and their advantages, as pure tensor functions.

Returns are rewards, and `alpha` is the mass of the worst tail. An objective's gradient is
`mean(advantage * grad(log_prob))`.
"""

from torch_cvar.risk._checks import CVaRWarning
from torch_cvar.risk._cvar import conditional_value_at_risk, cvar_advantages, value_at_risk
from torch_cvar.risk._mean import mean_advantages
from torch_cvar.risk._spectral import Wang, spectral_advantages, spectral_risk

__all__ = [
    "CVaRWarning",
    "Wang",
    "conditional_value_at_risk",
    "cvar_advantages",
    "mean_advantages",
    "spectral_advantages",
    "spectral_risk",
    "value_at_risk",
]
