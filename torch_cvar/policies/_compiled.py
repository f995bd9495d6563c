"""The two stages of a `CappedPolicy` as compiled kernels: its input scaling and its network."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_cvar.environments import Actions
from torch_cvar.policies import kernels
from torch_cvar.policies._capped import INPUT_LIMIT, CappedPolicy
from torch_cvar.policies._gaussian import PULL, GaussianPolicy
from torch_cvar.policies._limits import INPUTS_OF_A_LIMIT, LimitScaling
from torch_cvar.policies._modules import has_hooks
from torch_cvar.policies._softmax import CategoricalPolicy
from torch_cvar.policies._state import CONTEXT_SIZE, EpisodeState, context_of


class InputScaling:
    """What a policy's actor sees, by the scaling and the cap that it had when this was made."""

    def __init__(self, policy: CappedPolicy, caution: float = 0.0) -> None:
        """`caution` is added to the policy's own, under any limits."""
        standardizer, drift = policy.parts()
        self._shift, scale = (
            part.cpu().double().numpy().copy() for part in (standardizer.shift, standardizer.scale)
        )
        self._gain, self._usual = (1 / scale).astype(np.float32), drift.tolist()
        self._cap, self._seen = policy.cap.item(), len(scale) - CONTEXT_SIZE
        self._limits, self._memory = None, policy.memory
        self._summary_gain = policy.summary_gain.item() if policy.memory else 1
        if (limits := policy.limits) is not None:
            self._limits = LimitScaling(*limits.scaling.cpu().numpy().copy())
            self._terms = (limits.terms + caution * limits.caution).cpu().numpy()
            places = [self._seen] * INPUTS_OF_A_LIMIT * len(policy.cost_names)
            self._shift, self._gain = (
                np.insert(self._shift, places, 0),
                np.insert(self._gain, places, 1),
            )

    def __call__(
        self,
        observations: np.ndarray,
        state: EpisodeState,
        caps: np.ndarray | None = None,
        terms: np.ndarray | None = None,
        *,
        whole: bool = False,
    ) -> np.ndarray:
        """`caps` and `terms` give each row its own. `whole` shows a summary that is not in use."""
        rows = np.ascontiguousarray(observations).reshape(-1, self._seen)
        context = context_of(self._cap if caps is None else caps, state, *self._usual)
        if self._limits:
            parts = self._limits.inputs(self._terms if terms is None else terms, state.values)
            context = np.concatenate([*parts, context], 1)
        per_step = len(rows) // max(len(context), 1)
        if per_step > 1:  # A row of features for each action.
            context = context.repeat(per_step, 0)
        inputs = kernels.standardize(rows, context, self._shift, self._gain, INPUT_LIMIT)
        if self._memory:  # There is no past at the first step.
            inputs[state.steps == 0, self._memory.columns] = 0
            if self._summary_gain < 1 and not whole:
                inputs[:, self._memory.columns] *= self._summary_gain
        flat = math.prod(observations.shape[1:]) == rows.shape[1]
        return inputs if flat else inputs.reshape(*observations.shape[:2], -1)


class CompiledPolicy:
    """A built-in network as the kernels take it.

    Attributes:
        params: The module's parameters, in the order of the network's weights.
    """

    def __init__(self, module: CategoricalPolicy | GaussianPolicy, actions: Actions) -> None:
        self._module, self._sizes = module, np.array(actions.sizes, np.int64)
        if isinstance(module, GaussianPolicy):
            layers, log_std, *_ = module.parts()
            self.params, self.network = as_network(layers, [log_std])
        else:
            self.params, self.network = as_network(module.layers(), [])
        self.read_units()

    def read_units(self) -> None:
        units = np.zeros((4, 0), np.float32)
        if isinstance(self._module, GaussianPolicy):
            units = torch.stack(self._module.units()).reshape(4, -1).numpy()
        self.head = kernels.Head(self._sizes, *units, PULL)  # type: ignore[call-arg]

    @classmethod
    def if_it_fits(cls, module: Any, actions: Actions) -> "CompiledPolicy | None":
        kind = GaussianPolicy if actions.low.size else CategoricalPolicy
        if type(module) is not kind or (actions.low.size and actions.sizes) or has_hooks(module):
            return None
        plain = (p.is_cpu and p.dtype == torch.float32 for p in module.parameters())
        found = cls(module, actions) if all(plain) else None
        fits = found and found.network.sizes[-1] == (actions.low.size or sum(actions.sizes))
        return found if fits else None

    def act(
        self, inputs: np.ndarray, masks: np.ndarray | None, noise: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `kernels.act`."""
        if inputs.shape[1:] != (self.network.sizes[0],):
            raise ValueError(
                f"the network takes {self.network.sizes[0]} inputs, got {inputs.shape[1:]}"
            )
        return kernels.act(self.network, self.head, inputs, masks, noise)


def as_network(layers: nn.Sequential, others: list[Tensor]) -> tuple[list[Tensor], kernels.Network]:
    """The parameters in the kernels' order, and a network with a copy of them."""
    linear = [layer for layer in layers if isinstance(layer, nn.Linear)]
    params = [*(param for layer in linear for param in (layer.weight, layer.bias)), *others]
    weights = torch.cat([param.detach().flatten() for param in params]).numpy()
    sizes = np.array([linear[0].in_features, *(layer.out_features for layer in linear)], np.int64)
    return params, kernels.Network(weights, sizes, any(isinstance(x, nn.Tanh) for x in layers))
