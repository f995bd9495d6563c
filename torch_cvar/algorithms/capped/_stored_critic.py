"""Loading a stored critic that has a single logistic distribution, and so two outputs."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

_BIAS_CHANGES = 0, -1.5, 0, -100  # Its log-width was stored 1.5 higher, and it has no rare losses.


def as_mixture(state: dict[str, Any]) -> dict[str, Any]:
    """A critic's state with four outputs. It gives the same values, and trains on as before."""
    *_, (weight_name, weight), (bias_name, bias) = state["network"].items()
    if len(bias) == len(_BIAS_CHANGES):
        return state

    def widened(moment: Tensor) -> Tensor:
        """The last layer's weights and then its two biases end each of the optimizer's vectors."""
        return torch.cat([pad(moment[:-2], (0, weight.numel())), pad(moment[-2:], (0, 2))])

    last_layer = {
        weight_name: pad(weight, (0, 0, 0, 2)),
        bias_name: pad(bias, (0, 2)) + bias.new_tensor(_BIAS_CHANGES),
    }
    moments = {name: widened(state["adam"][name]) for name in ("mean", "square")}
    return {"network": state["network"] | last_layer, "adam": state["adam"] | moments}
