"""Figures of one batch, for logging."""

from functools import cached_property

from torch import Tensor

from torch_cvar.risk import effective_tail_size, quantile, silent, tail_mean, weighted_mean


class BatchStats:
    """A batch's figures as Python numbers, computed when first read. See `RiskLoss.stats`."""

    def __init__(self, returns: Tensor, alpha: float, log_weights: Tensor | None) -> None:
        self._returns, self._alpha, self._log_weights = returns, alpha, log_weights

    def batch(self) -> tuple[Tensor, Tensor | None]:
        """Internal: the returns and log-weights behind the figures."""
        return self._returns, self._log_weights

    @cached_property
    def _var(self) -> Tensor:
        return quantile(self._returns, self._alpha, self._log_weights, silent)

    @property
    def mean(self) -> float:
        """The mean return. Importance weights are self-normalised for it."""
        return weighted_mean(self._returns, self._log_weights).item()

    @property
    def var(self) -> float:
        """The value at risk."""
        return self._var.item()

    @property
    def cvar(self) -> float:
        """The conditional value at risk."""
        return tail_mean(self._returns, self._var, self._alpha, self._log_weights).item()

    @property
    def tail_size(self) -> int:
        """How many returns are at or below the VaR."""
        return int((self._returns <= self._var).sum())

    @property
    def effective_tail_size(self) -> float:
        """`sum(w)^2 / sum(w^2)` over the tail: how many unweighted episodes it is worth."""
        if self._log_weights is None:
            return float(self.tail_size)
        return effective_tail_size(self._returns, self._var, self._log_weights).item()

    def as_dict(self) -> dict[str, float]:
        """All of the figures, by name."""
        names = "mean", "var", "cvar", "tail_size", "effective_tail_size"
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        return f"BatchStats({', '.join(f'{k}={v:.6g}' for k, v in self.as_dict().items())})"
