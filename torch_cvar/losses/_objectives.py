"""The losses that keep no state between batches. `RiskLoss` documents the shared options."""

from typing import Unpack

from torch import Tensor

from torch_cvar.losses._base import LossOptions, RiskLoss
from torch_cvar.risk import (
    Distortion,
    Values,
    Warn,
    centred,
    check_distortion,
    distorted_advantages,
    readable,
    silent,
    tail_advantages,
)


class CVaRSurrogateLoss(RiskLoss):
    """`-sum(log_probs * min(returns - VaR, 0)) / (alpha * N)`.

    Its gradient is minus the GCVaR estimator of Tamar, Glassner and Mannor, "Optimizing the CVaR
    via Sampling" (2015). The arguments and shapes are those of `RiskLoss`.

    >>> import torch
    >>> log_probs = torch.zeros(4, requires_grad=True)
    >>> criterion = CVaRSurrogateLoss(alpha=0.5)
    >>> criterion(log_probs, [4, 1, 3, 2]).backward()
    >>> log_probs.grad.tolist() == [0, 0.5, 0, 0]  # Only the episode below the VaR of 2.
    True
    >>> criterion.stats.cvar
    1.5
    """

    def advantages(self, returns: Tensor, log_weights: Tensor | None) -> Tensor:
        return tail_advantages(returns, self._alpha, log_weights, self._warn)


class ImportanceWeightedCVaRLoss(CVaRSurrogateLoss):
    """The paper's IS_GCVaR, for episodes drawn from a proposal `g` in place of the true `f`.

    `log_probs` are still the policy's, and `log_weights` is each episode's `log(f / g)`.
    """

    def forward(  # type: ignore[override]
        self, log_probs: Tensor, returns: Values, log_weights: Values, mask: Values | None = None
    ) -> Tensor:
        """The scalar loss."""
        return super().forward(log_probs, returns, mask, log_weights=log_weights)


class PolicyGradientLoss(RiskLoss):
    """Risk-neutral REINFORCE with the batch's mean as baseline. `alpha` serves only `stats`."""

    def __init__(self, *, alpha: float = 0.05, **options: Unpack[LossOptions]) -> None:
        super().__init__(alpha, **options)

    def advantages(self, returns: Tensor, log_weights: Tensor | None) -> Tensor:
        return centred(returns, log_weights)


class MeanCVaRLoss(RiskLoss):
    """Maximises `(1 - cvar_weight) * mean + cvar_weight * CVaR`."""

    def __init__(
        self, alpha: float, cvar_weight: float = 0.5, **options: Unpack[LossOptions]
    ) -> None:
        super().__init__(alpha, **options)
        if not 0 <= cvar_weight <= 1:
            raise ValueError(f"cvar_weight must be in [0, 1], got {cvar_weight}")
        self.cvar_weight = cvar_weight

    def advantages(self, returns: Tensor, log_weights: Tensor | None) -> Tensor:
        return blend(returns, log_weights, self.alpha, self.cvar_weight, self._warn)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, cvar_weight={self.cvar_weight}"


class SpectralRiskLoss(RiskLoss):
    """Maximises `spectral_risk` under `Wang(...)` or your own distortion.

    `alpha` serves only `stats`.
    """

    def __init__(
        self, distortion: Distortion, *, alpha: float = 0.05, **options: Unpack[LossOptions]
    ) -> None:
        super().__init__(alpha, **options)
        check_distortion(distortion)
        self.distortion = distortion

    def advantages(self, returns: Tensor, log_weights: Tensor | None) -> Tensor:
        return distorted_advantages(returns, self.distortion, log_weights)

    def extra_repr(self) -> str:
        return f"distortion={self.distortion}, {super().extra_repr()}"


def blend(
    returns: Tensor, log_weights: Tensor | None, alpha: float, share: float | Tensor, warn: Warn
) -> Tensor:
    """Advantages for `share` of the CVaR, and the rest of the mean."""
    if isinstance(share, float | int) and share == 1:
        return tail_advantages(returns, alpha, log_weights, warn)
    neutral = centred(returns, log_weights)
    # A flat tail needs no warning while the mean still has a gradient.
    expected = log_weights is None and readable(neutral) and neutral.any()
    tail = tail_advantages(returns, alpha, log_weights, silent if expected else warn)
    return share * tail + (1 - share) * neutral
