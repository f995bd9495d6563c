"""Whether the critics should see the return so far, beside the budget."""

from typing import Any

import numpy as np

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped import _constants as constants


class HiddenStateCheck:
    """The return so far is evidence of any state that the observation hides.

    A drawn cap masks that evidence in the budget. The critic then takes the policy's own earlier
    actions for evidence, and credits them with the hidden state's effects. That shows as a
    correlation between the critic's errors and the return so far.

    Where nothing is hidden, the input only adds noise, which is costly if disasters are rare.

    Attributes:
        gain: What to multiply the input by, from 0 to 1. It never falls, since a critic that has
            the input no longer shows the correlation.
    """

    def __init__(self, ranks: Ranks) -> None:
        self._ranks, self._correlation, self.gain = ranks, 0.0, 0.0

    def update(
        self,
        td_errors: np.ndarray,
        returns_so_far: np.ndarray,
        caps: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        """Take in the error of each row's value. The returns and the caps are in the same units.

        Errors that have nothing to do with the budget vary with the cap just as with the return.
        A critic that is merely inexact has no reason to show both, so the lesser one counts.
        """
        columns = np.column_stack([td_errors, returns_so_far, caps])
        columns -= self._ranks.mean(columns, weights)
        errors, returns, caps = columns.T
        products = np.column_stack([errors * returns, errors * caps, errors**2, returns**2])
        covariances, variances = self._ranks.mean(products, weights).reshape(2, 2)
        now = float(covariances.min() / (np.sqrt(variances).prod() or 1))
        low, high = constants.HIDDEN_STATE_CORRELATIONS
        # A new critic's errors give large negative values, which would hide later evidence.
        self._correlation += constants.AVERAGING_RATE * (max(now, -low) - self._correlation)
        self.gain = max(self.gain, float(np.interp(self._correlation, (low, high), (0, 1))))

    def state_dict(self) -> dict[str, Any]:
        return {"correlation": self._correlation, "gain": self.gain}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._correlation, self.gain = state["correlation"], state["gain"]
