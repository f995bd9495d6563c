"""GAE's lambda, chosen by how far the critic can be trusted."""

from typing import Any

import numpy as np

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._rows import Corrections


class AdaptiveLambda:
    """An exact critic's errors are noise, so one says nothing about those that follow.

    Then a low lambda leaves the noise of later steps out of an advantage, at no cost. Errors that
    do correlate are the critic's own bias, which a high lambda cancels.

    A cost may be reported long after its cause, as a peak temperature is at the episode's end. Its
    critic sees the danger and then forgets it, so its errors correlate negatively. Only a lambda
    of 1 takes such a cost back to its cause.

    The correlation is that of the whole run so far, since a few batches' own is mostly noise where
    disasters are rare.
    """

    def __init__(self, ranks: Ranks, *, of_a_cost: bool = False) -> None:
        self._ranks, self._moments, self._of_a_cost = ranks, np.zeros(3), of_a_cost

    @property
    def correlation(self) -> float:
        product, *squares = self._moments
        return float(product / (np.prod(np.sqrt(squares)) or 1))

    @property
    def bias(self) -> float:
        """From 0, for a critic that seems exact, to 1."""
        return float(np.interp(self.correlation, constants.BIAS_CORRELATIONS, (0, 1)))

    @property
    def value(self) -> float:
        if self._of_a_cost and self.correlation < 0:
            low = constants.LAMBDAS[0]
            return float(np.interp(-self.correlation, constants.BIAS_CORRELATIONS, (low, 1)))
        return float(np.interp(self.bias, (0, 1), constants.LAMBDAS))

    def update(self, td_errors: np.ndarray, corrections: Corrections) -> float:
        """Take in each row's temporal-difference error, and give the new value."""
        weights = corrections.weights
        td_errors = td_errors - self._ranks.mean(td_errors, weights)
        later = corrections.advantages(td_errors, constants.LAMBDAS[1]) - td_errors
        moments = self._ranks.mean(np.c_[td_errors * later, td_errors**2, later**2], weights)
        self._moments += moments / (moments[1] or 1)  # So that no one batch outweighs the rest.
        return self.value

    def state_dict(self) -> dict[str, Any]:
        return {"moments": self._moments.tolist()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._moments = np.array(state["moments"])
