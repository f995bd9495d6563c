"""A policy's output as one distribution: `sample`, `mode`, and a `log_prob` and `entropy` a row.

`sample` may be given uniform numbers, one for each column of an action, to use in place of the
global generator's. Choices and normals use them. `from_normals` takes standard normal numbers
instead, and can be exported.
"""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal, TransformedDistribution

from torch_cvar.environments._generators import seeded

_MODE_DRAWS = 32
_INWARD = 1e-6


class Choices:
    """Independent categorical choices from logits laid end to end, at less cost than torch's."""

    def __init__(self, logits: Tensor, sizes: list[int]) -> None:
        self._parts = [part.log_softmax(1) for part in logits.split(sizes, 1)]

    @property
    def mode(self) -> Tensor:
        return torch.stack([part.argmax(1) for part in self._parts], 1)

    def sample(self, uniforms: Tensor | None = None) -> Tensor:
        picks = []
        for column, part in enumerate(self._parts):
            # Float64, so that the draw falls short of the total and never picks a masked action.
            reached = part.exp().cpu().double().cumsum(1)
            draws = (
                torch.rand(len(part), dtype=torch.float64)
                if uniforms is None
                else uniforms[:, column]
            )
            picks.append((reached <= draws[:, None] * reached[:, -1:]).sum(1))
        return torch.stack(picks, 1).to(self._parts[0].device)

    def from_normals(self, normals: Tensor) -> Tensor:
        return self.sample(_as_uniforms(normals))

    def lead(self) -> Tensor:
        """By how much the mode's log-probability beats that of the next likeliest choice."""
        tops = [part.topk(2).values for part in self._parts if part.shape[1] > 1]
        never = self._parts[0].new_full((len(self._parts[0]),), torch.inf)
        return torch.stack([never, *(top[:, 0] - top[:, 1] for top in tops)]).amin(0)

    def log_prob(self, actions: Tensor) -> Tensor:
        actions = actions.long()
        chosen = [part.gather(1, actions[:, i, None]) for i, part in enumerate(self._parts)]
        return torch.cat(chosen, 1).sum(1)

    def entropy(self) -> Tensor:
        log_probs = torch.cat(self._parts, 1)
        return -(log_probs.exp() * log_probs.clamp(min=-1e4)).sum(1)


def _as_uniforms(normals: Tensor) -> Tensor:
    return (0.5 + 0.5 * torch.erf(normals / 2**0.5)).clamp(_INWARD, 1 - _INWARD)


def _per_row(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1).sum(1)


class Continuous:
    """Any torch distribution, with stand-ins for the parts that it leaves undefined."""

    def __init__(self, given: Distribution) -> None:
        self._given = core = given
        while isinstance(core, Independent):
            core = core.base_dist
        self._core = core
        self._squashed = core if isinstance(core, TransformedDistribution) else None

    @property
    def mode(self) -> Tensor:
        """Failing a mode: the transformed mode of the base, or the likeliest of some draws."""
        try:
            mode = self._given.mode
            if torch.compiler.is_exporting() or not mode.isnan().any():
                return mode
        except NotImplementedError:
            pass
        if self._squashed is not None:
            return self._inside(self._transformed(Continuous(self._squashed.base_dist).mode))
        with seeded(0):
            draws = torch.stack([self.sample() for _ in range(_MODE_DRAWS)])
        best = torch.stack([self.log_prob(draw) for draw in draws]).argmax(0)
        return draws[best, torch.arange(len(best))]

    def sample(self, uniforms: Tensor | None = None) -> Tensor:
        core: Any = self._core
        if uniforms is None or not (type(core) is Normal or hasattr(core, "from_noise")):
            return self._inside(self._given.sample())
        return self.from_normals(torch.special.ndtri(uniforms))

    def from_normals(self, normals: Tensor) -> Tensor:
        core: Any = self._core
        if self._squashed is not None:
            inner = Continuous(self._squashed.base_dist).from_normals(normals)
            return self._inside(self._transformed(inner))
        noise = normals.reshape(self._given.batch_shape + self._given.event_shape)
        if type(core) is Normal:
            return core.loc + core.scale * noise.to(core.loc)
        if hasattr(core, "from_noise"):
            return core.from_noise(noise)
        return core.icdf(_as_uniforms(noise))

    def lead(self) -> Tensor:
        return torch.full((self._given.batch_shape + self._given.event_shape)[:1], torch.inf)

    def log_prob(self, actions: Tensor) -> Tensor:
        shape = self._given.batch_shape + self._given.event_shape
        return _per_row(self._given.log_prob(actions.reshape(shape)))

    def entropy(self) -> Tensor:
        """Failing a formula: the base's entropy, or minus one draw's log-probability."""
        try:
            return _per_row(self._given.entropy())
        except NotImplementedError:
            if self._squashed is not None:
                return Continuous(self._squashed.base_dist).entropy()
        surprise = -self.log_prob(self.sample())
        # Its value is the surprise, and its gradient the score-function estimate of the entropy's.
        return surprise.detach() * (1 - surprise + surprise.detach())

    def _transformed(self, values: Tensor) -> Tensor:
        assert self._squashed is not None
        for transform in self._squashed.transforms:
            values = transform(values)
        return values

    def _inside(self, actions: Tensor) -> Tensor:
        """A tanh rounds large values onto its bound, which has no density: move just inside it."""
        if self._squashed is None:
            return actions
        middle = self._transformed(torch.zeros_like(actions)).detach()
        return actions.lerp(middle, _INWARD)


class Mixed:
    """Discrete choices and continuous values, side by side in one row of floats."""

    def __init__(self, choices: Choices, count: int, values: Continuous) -> None:
        self._choices, self._count, self._values = choices, count, values

    @property
    def mode(self) -> Tensor:
        return _beside(self._choices.mode, self._values.mode)

    def sample(self, uniforms: Tensor | None = None) -> Tensor:
        first, rest = (None, None) if uniforms is None else uniforms.tensor_split([self._count], 1)
        return _beside(self._choices.sample(first), self._values.sample(rest))

    def from_normals(self, normals: Tensor) -> Tensor:
        first, rest = normals[:, : self._count], normals[:, self._count :]
        return _beside(self._choices.from_normals(first), self._values.from_normals(rest))

    def lead(self) -> Tensor:
        return self._choices.lead()

    def log_prob(self, actions: Tensor) -> Tensor:
        choices, values = actions[:, : self._count], actions[:, self._count :]
        return self._choices.log_prob(choices) + self._values.log_prob(values)

    def entropy(self) -> Tensor:
        return self._choices.entropy() + self._values.entropy()


def _beside(choices: Tensor, values: Any) -> Tensor:
    return torch.cat([choices.to(values), values], 1)
