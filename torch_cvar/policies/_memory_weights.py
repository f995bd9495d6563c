"""The first-layer weights by which a network reads its memory's summary."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torch_cvar.policies._gaussian import GaussianPolicy
from torch_cvar.policies._memory import Memory
from torch_cvar.policies._softmax import CategoricalPolicy


class SummaryWeights:
    """Inputs that say nothing would still be fitted to noise, above all where losses are rare.

    So their weights start at zero, and are drawn back to it after each update, as in the group
    lasso. An input keeps its weights only while the gradient keeps pushing them the same way.
    """

    def __init__(self, layers: Iterable[nn.Module], memory: Memory | None) -> None:
        """Frames are left as they are, since a network sees those through its convolutions."""
        self._columns = memory.columns if memory else slice(0)
        self._layers: list[Any] = [*layers] if memory and not memory.images else []

    @classmethod
    def of_actor(cls, actor: nn.Module, memory: Memory | None) -> "SummaryWeights":
        """Of one that this library built."""
        modules = [*actor.modules()]
        networks = [each.layers() for each in modules if isinstance(each, CategoricalPolicy)]
        networks += [each.parts()[0] for each in modules if isinstance(each, GaussianPolicy)]
        return cls([each[0] for each in networks], memory)

    @torch.no_grad()
    def clear(self) -> None:
        """The other inputs get the size of weights that they would have had alone."""
        for layer in self._layers:
            (units, inputs), added = layer.weight.shape, self._columns.stop - self._columns.start
            layer.weight.mul_((max(inputs, units) / max(inputs - added, units)) ** 0.5)
            layer.weight[:, self._columns] = 0

    def shrink(self, distance: float) -> None:
        """Take this much off the root mean square of each input's weights."""
        for layer in self._layers:
            weights = layer.weight.data[:, self._columns]
            weights.mul_((1 - distance / (weights.square().mean(0).sqrt() + 1e-30)).clamp_(min=0))


def with_memory(weights: Any, policy: nn.Module, memory: Memory) -> dict[str, Any]:
    """Weights for `policy`, with which it acts as the given ones did without the memory."""
    own, trained, result = policy.state_dict(), dict(policy.named_parameters()), dict(weights)
    for name, new in own.items():
        old: Tensor = weights.get(name, new)
        if old.ndim and new.shape[-1] >= old.shape[-1] + memory.size:  # Limits may add more.
            added = new[..., memory.columns] * (name not in trained)
            first, last = old.to(new).tensor_split([memory.columns.start], -1)
            result[name] = torch.cat([first, added, last], -1)
    return result
