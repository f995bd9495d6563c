"""The best mean subject to a bound on the CVaR, by a Lagrange multiplier."""

import math
from typing import Unpack

import torch
from torch import Tensor

from torch_cvar.losses._base import LossOptions, RiskLoss
from torch_cvar.losses._objectives import blend
from torch_cvar.risk import quantile, readable, silent, tail_advantages, tail_mean

# A multiplier that only sums the violations swings about the solution without end. So it also
# leads by this many steps at the recent violation, which is averaged at this rate.
_LEAD, _RECENT = 20, 0.2


class ConstrainedCVaRLoss(RiskLoss):
    """Maximises the mean subject to `CVaR >= bound`.

    The policy ascends `(mean + multiplier * CVaR) / (1 + multiplier)`. In training mode each call
    also moves the multiplier: up while the batch's CVaR is under the bound, and down while it is
    over. The multiplier is in the `state_dict`. `RiskLoss` documents the shared options.

    Args:
        alpha: The mass of the worst tail.
        bound: The least acceptable CVaR, in the units of the returns.
        margin: Aim this many of a batch's standard errors over the bound. The CVaR varies around
            that target, so with no margin it would end under the bound half of the time.
        multiplier_lr: The step of `log(1 + multiplier)` per standard deviation of the returns by
            which the bound is missed, so it suits any reward scale.
        max_multiplier: The multiplier's limit.
        patience: After this many batches in a row at the limit, `infeasible` is true and the loss
            warns.
    """

    _log_multiplier: Tensor
    _violation: Tensor
    _spread: Tensor
    _batches_at_limit: Tensor

    def __init__(
        self,
        alpha: float,
        bound: float,
        *,
        margin: float = 0.5,
        multiplier_lr: float = 0.05,
        max_multiplier: float = 20.0,
        patience: int = 50,
        **options: Unpack[LossOptions],
    ) -> None:
        super().__init__(alpha, **options)
        if not math.isfinite(bound):
            raise ValueError(f"bound must be finite, got {bound}")
        if not 0 <= margin < math.inf:
            raise ValueError(f"margin must be zero or more, got {margin}")
        if not (multiplier_lr > 0 and 0 < max_multiplier < math.inf and patience > 0):
            raise ValueError("multiplier_lr, max_multiplier and patience must be positive")
        self.bound = bound
        self.margin = margin
        self.multiplier_lr = multiplier_lr
        self.max_multiplier = max_multiplier
        self.patience = patience
        self.register_buffer("_log_multiplier", torch.tensor(math.log1p(min(1, max_multiplier))))
        self.register_buffer("_violation", torch.tensor(0.0))
        self.register_buffer("_spread", torch.tensor(0.0))
        self.register_buffer("_batches_at_limit", torch.tensor(0))

    @property
    def multiplier(self) -> float:
        """The Lagrange multiplier. It starts at 1."""
        return math.expm1(self._damped())

    @property
    def infeasible(self) -> bool:
        """Whether the bound seems out of the policy's reach."""
        return bool(self._batches_at_limit >= self.patience)

    def advantages(self, returns: Tensor, log_weights: Tensor | None) -> Tensor:
        share = -torch.expm1(-self._damped().to(returns))
        advantages = blend(returns, log_weights, self.alpha, share, self._warn)
        if self.training:
            self._move_multiplier(returns, log_weights)
        return advantages

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, bound={self.bound}"

    def _damped(self) -> Tensor:
        lead = _LEAD * self.multiplier_lr * self._violation
        return (self._log_multiplier + lead).clamp(0, math.log1p(self.max_multiplier))

    def _move_multiplier(self, returns: Tensor, log_weights: Tensor | None) -> None:
        var = quantile(returns, self.alpha, log_weights, silent)
        tail = tail_advantages(returns, self.alpha, log_weights, silent)
        aim = self.bound + self.margin * tail.std(correction=0) / math.sqrt(len(returns))
        gap = aim - tail_mean(returns, var, self.alpha, log_weights)
        # Earlier batches set the unit. A bad batch is also a wide one, so its own would excuse it.
        own = returns.std(correction=0).to(self._spread)
        spread = torch.where(self._spread > 0, self._spread, own)
        self._spread.copy_(spread.lerp(own, _RECENT))
        violation = (gap / spread.to(gap)).nan_to_num(0).clamp(-3, 3)
        self._violation.lerp_(violation.to(self._violation), _RECENT)
        limit = math.log1p(self.max_multiplier)
        moved = self._log_multiplier + self.multiplier_lr * violation.to(self._log_multiplier)
        self._log_multiplier.copy_(moved.clamp(0, limit))
        self._batches_at_limit.add_(1).mul_(moved > limit)
        if readable(returns) and self.infeasible:
            self._warn(
                f"The bound CVaR >= {self.bound:g} cannot be met so far: the multiplier has been "
                f"at its limit for {self.patience} batches, so the loss is now maximising the CVaR "
                "almost alone. Lower the bound, or train longer."
            )
