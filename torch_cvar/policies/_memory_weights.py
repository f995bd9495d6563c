"""The first-layer weights by which a network reads its memory's summary."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torch_cvar.policies._gaussian import GaussianPolicy
from torch_cvar.policies._memory import Memory
from torch_cvar.policies._softmax import CategoricalPolicy


def first_layers(actor: nn.Module) -> list[Any]:
    """Of an actor that this library built."""
    modules = [*actor.modules()]
    networks = [each.layers() for each in modules if isinstance(each, CategoricalPolicy)]
    networks += [each.parts()[0] for each in modules if isinstance(each, GaussianPolicy)]
    return [each[0] for each in networks]


@torch.no_grad()
def widen_for_summary(layers: Iterable[Any], memory: Memory | None) -> None:
    """Give new layers the size of weights that they would have had without the summary."""
    if memory is None or memory.images:
        return
    for layer in layers:
        units, inputs = layer.weight.shape
        layer.weight.mul_((max(inputs, units) / max(inputs - memory.size, units)) ** 0.5)


def with_memory(weights: Any, policy: nn.Module, memory: Memory) -> dict[str, Any]:
    """Weights for `policy`, with which it acts as the given ones did without the memory."""
    own, trained, result = policy.state_dict(), dict(policy.named_parameters()), dict(weights)
    result["summary_gain"] = own["summary_gain"]
    for name, new in own.items():
        old: Tensor = weights.get(name, new)
        if old.ndim and new.shape[-1] >= old.shape[-1] + memory.size:  # Limits may add more.
            added = new[..., memory.columns] * (name not in trained)
            first, last = old.to(new).tensor_split([memory.columns.start], -1)
            result[name] = torch.cat([first, added, last], -1)
    return result
