"""A policy as one module, from an environment's observations to its actions."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from torch_cvar.environments import Actions, Encoder, Environments
from torch_cvar.policies._actor import distribution_of
from torch_cvar.policies._memory import Memory, memory_of
from torch_cvar.policies._modules import like_policy


def file_inputs(
    encoder: Encoder, encoded: Tensor, state: Tensor | None, masks: Tensor | None
) -> dict[str, Tensor]:
    """Encoded steps, as the arguments of `Standalone`. Floats keep their dtype."""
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


def state_sizes(memory: Memory, actions: Actions) -> list[int]:
    """Of the parts of an exported file's `state`."""
    return [memory.size, memory.columns.start, 1, actions.width]


class Standalone(nn.Module):
    """From the inputs that docs/shipping.md lists to the action, as the environment takes it.

    With a memory it also gives `next_state`. A step's reward is not known until the next call, so
    the state holds the traces before the latest step, and then that step's observation, return so
    far and action.
    """

    def __init__(self, policy: nn.Module, envs: Environments, *, greedy: bool) -> None:
        super().__init__()
        self._greedy = greedy
        self.policy, self._actions, self._shape = policy, envs.actions, envs.encoder.shape
        self._dtype = like_policy(policy).dtype
        self._space: Any = envs.encoder.space
        self._memory = memory_of(policy)

    def forward(
        self,
        observation: Tensor,
        return_so_far: Tensor | None = None,
        step: Tensor | None = None,
        costs_so_far: Tensor | None = None,
        action_mask: Tensor | None = None,
        state: Tensor | None = None,
    ) -> Tensor | tuple[Tensor, Tensor]:
        rows, space = observation.shape[0], self._space
        if sizes := _one_hot_sizes(space):
            given = observation.reshape(rows, -1) - torch.tensor(np.ravel(space.start).tolist())
            groups = [given[:, i, None] == torch.arange(size) for i, size in enumerate(sizes)]
            observation = torch.cat(groups, 1)
        dtype = torch.float64 if observation.dtype == torch.float64 else self._dtype
        inputs, progress = observation.reshape(rows, *self._shape).to(dtype), None
        if return_so_far is not None and step is not None:
            progress = torch.stack([return_so_far.double(), step.double()], 1)
            if costs_so_far is not None:
                progress = torch.cat([progress, costs_so_far.double()], 1)
        if self._memory is None or state is None or progress is None:
            return self._decoded(self._chosen(inputs, progress, action_mask))
        seen, sizes = inputs.reshape(rows, -1).double(), state_sizes(self._memory, self._actions)
        traces, earlier, earlier_return, action = state.split(sizes, 1)
        reward, steps = progress[:, 0] - earlier_return[:, 0], (progress[:, 1] - 1).clip(min=0)
        traces = self._memory.after(traces, steps, earlier, action, reward)
        chosen = self._chosen(self._memory.inputs(seen, traces), progress, action_mask).double()
        choices, values = chosen.split([len(self._actions.sizes), self._actions.low.size], 1)
        low, high = (
            torch.tensor(x.ravel().tolist(), dtype=torch.float64)
            for x in (self._actions.low, self._actions.high)
        )
        played = [choices] * bool(self._actions.sizes)
        played += [torch.minimum(torch.maximum(values, low), high)] if len(low) else []
        return self._decoded(chosen), torch.cat([traces, seen, progress[:, :1], *played], 1)

    def _chosen(self, inputs: Tensor, progress: Tensor | None, masks: Tensor | None) -> Tensor:
        rows = inputs.shape[0]
        distribution = distribution_of(self.policy, self._actions, inputs, progress, masks)
        if self._greedy:
            return distribution.mode.reshape(rows, -1)
        # The one random operation, which `ExportedFile` can replace.
        normals = torch.randn(rows, self._actions.width, dtype=torch.float32)
        return distribution.from_normals(normals).reshape(rows, -1)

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
