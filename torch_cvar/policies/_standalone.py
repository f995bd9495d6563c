"""A policy as one module, from an environment's observations to its actions."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from torch_cvar.environments import Encoder, Environments
from torch_cvar.policies._actor import distribution_of
from torch_cvar.policies._modules import like_policy


def file_inputs(
    encoder: Encoder, encoded: Tensor, state: Tensor | None, masks: Tensor | None
) -> dict[str, Tensor]:
    """Steps with encoded observations, as the arguments of `Greedy`. Floats keep their dtype."""
    space: Any = encoder.space
    observation = encoded
    if sizes := _one_hot_sizes(space):
        indices = torch.stack([part.argmax(1) for part in encoded.split(sizes, 1)], 1)
        observation = indices + torch.tensor(np.ravel(space.start).tolist())
    if space.shape is not None and not encoder.rearranged:
        observation = observation.reshape(len(encoded), *space.shape)
    inputs = {"observation": observation}
    if state is not None:
        inputs["return_so_far"], inputs["step"] = state[:, :2].T.contiguous()
        inputs |= {"costs_so_far": state[:, 2:].contiguous()} if state.shape[1] > 2 else {}
    return inputs if masks is None else inputs | {"action_mask": masks}


def _one_hot_sizes(space: Any) -> list[int]:
    if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        return []
    return np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec).tolist()


class Standalone(nn.Module):
    """From the inputs that docs/shipping.md lists to the action, as the environment takes it."""

    def __init__(self, policy: nn.Module, envs: Environments, *, greedy: bool) -> None:
        super().__init__()
        self._greedy = greedy
        self.policy, self._actions, self._shape = policy, envs.actions, envs.encoder.shape
        self._dtype = like_policy(policy).dtype
        self._space: Any = envs.encoder.space

    def forward(
        self,
        observation: Tensor,
        return_so_far: Tensor | None = None,
        step: Tensor | None = None,
        costs_so_far: Tensor | None = None,
        action_mask: Tensor | None = None,
    ) -> Tensor:
        rows, space = observation.shape[0], self._space
        if sizes := _one_hot_sizes(space):
            given = observation.reshape(rows, -1) - torch.tensor(np.ravel(space.start).tolist())
            groups = [given[:, i, None] == torch.arange(size) for i, size in enumerate(sizes)]
            observation = torch.cat(groups, 1)
        dtype = torch.float64 if observation.dtype == torch.float64 else self._dtype
        inputs, state = observation.reshape(rows, *self._shape).to(dtype), None
        if return_so_far is not None and step is not None:
            state = torch.stack([return_so_far.double(), step.double()], 1)
            state = state if costs_so_far is None else torch.cat([state, costs_so_far.double()], 1)
        distribution = distribution_of(self.policy, self._actions, inputs, state, action_mask)
        if self._greedy:
            return self._decoded(distribution.mode.reshape(rows, -1))
        # The one random operation, which `ExportedFile` can replace.
        normals = torch.randn(rows, self._actions.width, dtype=torch.float32)
        return self._decoded(distribution.from_normals(normals).reshape(rows, -1))

    def _decoded(self, chosen: Tensor) -> Tensor:
        parts = []
        for space, columns, start in self._actions.layout():
            values = chosen[:, columns]
            if start is None:
                low, high = (torch.tensor(x.ravel().tolist()) for x in (space.low, space.high))
                values = values if space.dtype.kind == "f" else values.round()
                values = torch.minimum(torch.maximum(values, low.to(values)), high.to(values))
            else:
                values = values + torch.tensor(start)
            parts.append(values.float() if space.dtype.kind == "f" else values.long())
        if (whole := self._actions.space).shape is None:  # A Dict or a Tuple.
            return torch.cat([part.float() for part in parts], 1)
        return parts[0].reshape(chosen.shape[0], *whole.shape)
