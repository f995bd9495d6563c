"""The caps that a run of `--objective frontier` keeps, one for each tail."""

import numpy as np
from torch import Tensor

from torch_cvar._errors import OptionError

_ROUND_ALPHAS = 0.001, 0.01, 0.05, 0.1, 0.25, 0.5


def shown_alphas(least: float) -> list[float]:
    """The tails that a run's closing table shows."""
    return sorted({least, 1.0, *(alpha for alpha in _ROUND_ALPHAS if alpha > 1.3 * least)})


def cap_for(alpha: float, tail_caps: Tensor | None) -> float:
    """From rows of an alpha and its best cap."""
    if tail_caps is None:
        raise OptionError(
            "--for-alpha needs a run of --objective frontier, and this one was trained for a "
            "single objective. To measure another tail of its policy, give --alpha"
        )
    alphas, caps = tail_caps.numpy().T
    if not isinstance(alpha, int | float | np.floating) or not alphas[0] <= alpha <= 1:
        raise OptionError(
            f"--for-alpha must be from {alphas[0]:g} to 1, the tails that the run was trained "
            f"for, got {alpha!r}"
        )
    return np.interp(np.log(alpha), np.log(alphas), caps).item()
