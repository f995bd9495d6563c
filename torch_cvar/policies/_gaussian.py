"""A policy over continuous, bounded actions."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, Normal
from torch.special import log_ndtr
from torch.utils.hooks import RemovableHandle

from torch_cvar.policies._layers import network, with_tanh
from torch_cvar.risk import Values

_REOPENED = -1.0  # A log standard deviation.
_UNBOUNDED = 1e30  # Some spaces write "unbounded" as the largest float.
PULL = 0.01  # See `pulled_inside`.


def action_units(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and half the width of a range, or for an unbounded one a point in it and 1."""
    bounded = high - low < _UNBOUNDED
    centre = torch.where(bounded, (low + high) / 2, torch.zeros_like(low).clamp(low, high))
    return centre, torch.where(bounded & (low < high), (high - low) / 2, 1)


def pulled_inside(offsets: Tensor, log_std: Tensor, least: Tensor, most: Tensor) -> Tensor:
    """Means whose gradient gains a pull back to within their bounds. All are in the same units.

    Far past a bound every draw is clipped alike, so nothing else would bring a mean back.
    """
    if offsets.requires_grad:
        beyond = offsets - offsets.clamp(least, most)
        pull = (PULL / len(offsets) * beyond / (2 * log_std).exp()).detach()
        offsets.register_hook(lambda slope: slope + pull)
    return offsets


class _ClippedNormal(Distribution):
    """A normal whose mass beyond each bound sits on that bound."""

    def __init__(self, normal: Normal, low: Tensor, high: Tensor) -> None:
        self._normal, self._low, self._high = normal, low, high
        super().__init__(normal.batch_shape, validate_args=False)

    def __repr__(self) -> str:
        return f"Clipped{self._normal}"

    @property
    def mode(self) -> Tensor:
        return self._normal.loc.clamp(self._low, self._high)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._normal.sample(sample_shape).clamp(self._low, self._high)

    def from_noise(self, noise: Tensor) -> Tensor:
        """The sample for these standard normal draws."""
        normal = self._normal
        return (normal.loc + normal.scale * noise.to(normal.loc)).clamp(self._low, self._high)

    def log_prob(self, value: Tensor) -> Tensor:
        z = (value - self._normal.loc) / self._normal.scale
        inside = torch.where(value >= self._high, log_ndtr(-z), self._normal.log_prob(value))
        return torch.where(value <= self._low, log_ndtr(z), inside) * (self._low < self._high)

    def entropy(self) -> Tensor:
        """That of the normal before clipping."""
        return self._normal.entropy() * (self._low < self._high)


class GaussianPolicy(nn.Module):
    """A ReLU network gives the mean of a normal action, which is clipped to `[low, high]`.

    An action on a bound gets the probability of all that was clipped to it, so log-probabilities
    are exact. The standard deviation is learned, and starts at 0.3 of a finite range.

    >>> policy = GaussianPolicy(3, low=[-2.0], high=[2.0])
    >>> bool(policy(torch.zeros(500, 3)).sample().abs().max() <= 2)
    True
    """

    clips = True
    _low: Tensor
    _high: Tensor
    _centre: Tensor
    _reach: Tensor

    def __init__(
        self, observation_size: int, low: Values, high: Values, hidden: Sequence[int] = (64, 64)
    ) -> None:
        super().__init__()
        low, high = (torch.as_tensor(bound, dtype=torch.float32).clone() for bound in (low, high))
        if low.shape != high.shape or not (low <= high).all():
            raise ValueError("low and high must have the action's shape, with low <= high")
        centre, reach = action_units(low, high)
        self.register_buffer("_low", low)
        self.register_buffer("_high", high)
        self.register_buffer("_centre", centre)
        self.register_buffer("_reach", reach)
        self._network = network(observation_size, hidden, low.numel())
        self._log_std = nn.Parameter(torch.full_like(low, -0.5))

    def forward(self, observations: Tensor) -> Distribution:
        """The actions' distribution. Its `mode` is the greedy action."""
        offsets = self._network(observations.flatten(1)).view(
            observations.shape[0], *self._low.shape
        )
        if not self.clips:
            offsets = pulled_inside(offsets, self._log_std, *self.units()[2:])
        mean, std = self._centre + self._reach * offsets, self._reach * self._log_std.exp()
        normal = Normal(mean, std, validate_args=False)
        each = _ClippedNormal(normal, self._low, self._high) if self.clips else normal
        return Independent(each, self._low.ndim, validate_args=False)

    def widen_for_ppo(self, *, tanh: bool) -> None:
        """Internal: noise of half the range, with which PPO explores better."""
        if tanh:
            with_tanh(self._network)
        nn.init.zeros_(self._log_std)

    @torch.no_grad()
    def move_bounds(self, low: Tensor, high: Tensor) -> None:
        """Internal: take other bounds, and keep the mean and the noise where those allow it."""
        if low.equal(self._low) and high.equal(self._high):
            return
        (centre, reach), last = action_units(low, high), list(self._network.parameters())[-2:]
        if not self._reach.equal(action_units(self._low, self._high)[1]):  # From `set_units`.
            centre, reach = self._centre.clone(), reach.minimum(self._reach)
        ratio = self._reach / reach
        last[0].mul_(ratio.view(-1, 1))
        last[1].mul_(ratio.flatten()).add_(((self._centre - centre) / reach).flatten())
        self._log_std.add_(ratio.log()).clamp_(max=0)
        buffers = self._low, self._high, self._centre, self._reach
        for buffer, value in zip(buffers, (low, high, centre, reach), strict=True):
            buffer.copy_(value)

    @torch.no_grad()
    def set_units(self, centre: Tensor, reach: Tensor) -> None:
        """Internal: measure actions and their noise in other units than the bounds give."""
        self._centre.copy_(centre.view_as(self._centre))
        self._reach.copy_(reach.view_as(self._reach))

    def units(self) -> tuple[Tensor, ...]:
        """Internal: the centre and the unit of the network's outputs, and the bounds as outputs."""
        bounds = ((bound - self._centre) / self._reach for bound in (self._low, self._high))
        return self._centre, self._reach, *bounds

    def parts(self) -> tuple[nn.Sequential, Tensor, Tensor, Tensor]:
        """Internal: the network, the log standard deviation, and the bounds."""
        return self._network, self._log_std, self._low, self._high


def gaussian_heads(policy: nn.Module) -> list[GaussianPolicy]:
    return [module for module in policy.modules() if isinstance(module, GaussianPolicy)]


def reopen_noise(policy: nn.Module) -> None:
    """Give back enough noise to explore with, which training had taken. Greedy play stays."""
    for head in gaussian_heads(policy):
        head.parts()[1].data.clamp_(min=_REOPENED)


def limit_noise(policy: nn.Module, most_log_std: float) -> None:
    """Of bounded actions. Clipped noise costs little, so an entropy bonus would raise it."""
    for head in gaussian_heads(policy):
        _, log_std, low, high = head.parts()
        if log_std.requires_grad and log_std.max().item() > most_log_std:
            log_std.data.clamp_(max=torch.where(high - low < _UNBOUNDED, most_log_std, torch.inf))


def kept_near_bounds(head: GaussianPolicy, margin: np.ndarray) -> RemovableHandle:
    """While the handle is open, a mean that is over `margin` past a bound is pulled back.

    An action on a bound is the likelier the further the mean lies past it. So a fit to such actions
    would leave the mean where no noise brings an action back inside.
    """
    _, unit, least, most = (part.flatten() for part in head.units())
    slack = torch.from_numpy(margin).to(unit) / unit
    return head.parts()[0].register_forward_hook(
        lambda _, __, means: pulled_inside(means, (slack / 4).log(), least - slack, most + slack)
    )


@contextmanager
def own_bounds(policy: nn.Module) -> Iterator[None]:
    """Keep the bounds that the policy was made with, whatever weights the block loads into it."""
    heads = gaussian_heads(policy)
    bounds = [[bound.clone() for bound in head.parts()[2:]] for head in heads]
    yield
    for head, (low, high) in zip(heads, bounds, strict=True):
        head.move_bounds(low, high)


@contextmanager
def unclipped(policy: nn.Module) -> Iterator[None]:
    """Leave the clipping to the environment, and pull the means inside the bounds."""
    heads = gaussian_heads(policy)
    for head in heads:
        head.clips = False
    try:
        yield
    finally:
        for head in heads:
            head.clips = True
