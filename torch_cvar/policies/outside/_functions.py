"""Plain functions, torch modules and random play."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium.vector.utils import concatenate, create_empty_array
from torch import Tensor, nn

from torch_cvar._errors import PolicyError
from torch_cvar.environments import Environments, check_some_action
from torch_cvar.policies._actor import decide
from torch_cvar.policies._inputs import PolicyInputs
from torch_cvar.policies._modules import like_policy
from torch_cvar.policies._noise import ActionNoise
from torch_cvar.policies.outside._base import OutsidePolicy
from torch_cvar.policies.outside._checked_actions import (
    checked_action,
    rows_of_batch,
    rows_of_singles,
)


def batch_of(inputs: PolicyInputs, envs: Environments) -> Any:
    """The observations, as a vector environment would give them."""
    space, observations = envs.encoder.space, inputs.observations()
    if space.shape is not None and (batch := np.array(observations)).shape[1:] == space.shape:
        return batch
    empty: Any = create_empty_array(space, len(observations))
    return concatenate(space, observations, empty)


class FunctionPolicy(OutsidePolicy):
    def __init__(self, function: Callable[[Any], Any], *, batched: bool) -> None:
        super().__init__()
        self._function, self._batched = function, batched

    @property
    def one_at_a_time(self) -> bool:
        """A function of one observation may keep state without saying so."""
        return not self._batched or super().one_at_a_time

    def act(
        self, inputs: PolicyInputs, noise: ActionNoise, greedy: bool, envs: Environments
    ) -> np.ndarray:
        if self._batched:
            chosen = self._function(batch_of(inputs, envs))
            return rows_of_batch(envs.actions, chosen, len(inputs.encoded))
        (observation,) = inputs.observations()
        return rows_of_singles(envs.actions, [self._function(observation)])

    def as_function(self, envs: Environments) -> Callable[[Any], Any] | None:
        if self._batched:
            return None
        return lambda observation: checked_action(envs.actions, self._function(observation))


class ModulePolicy(OutsidePolicy):
    """From a batch of encoded observations to logits, a distribution or the actions themselves."""

    can_sample = True

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.user_modules.append(module)

    def act(
        self, inputs: PolicyInputs, noise: ActionNoise, greedy: bool, envs: Environments
    ) -> np.ndarray:
        module, actions, count = self.user_modules[0], envs.actions, len(inputs.encoded)
        like = like_policy(module)
        output = module(torch.from_numpy(inputs.encoded).to(like))
        if isinstance(output, Tensor) and not (actions.sizes and output.is_floating_point()):
            return rows_of_batch(actions, output, count)
        masks = None if inputs.masks is None else torch.from_numpy(inputs.masks)
        try:
            choice = actions.distribution(
                output, count, masks if masks is None else masks.to(like.device)
            )
        except ValueError as error:
            raise PolicyError(f"{error}. It may also return a tensor of actions") from None
        return decide(choice, actions, inputs, None if greedy else noise).actions


class RandomPolicy(OutsidePolicy):
    """Uniform over the allowed actions."""

    reads_observations = False

    def check_fit(self, envs: Environments) -> None:
        if not np.isfinite([envs.actions.low, envs.actions.high]).all():
            raise PolicyError(f"random play needs bounded actions, got {envs.actions.space}")

    def act(
        self, inputs: PolicyInputs, noise: ActionNoise, greedy: bool, envs: Environments
    ) -> np.ndarray:
        actions, rows, start = envs.actions, noise.uniforms(inputs, envs.actions.width), 0
        check_some_action(inputs.masks, actions.sizes)
        for column, size in enumerate(actions.sizes):
            allowed = np.ones((1, size)) if inputs.masks is None else inputs.masks[:, start:]
            counts, start = allowed[:, :size].cumsum(1), start + size
            rows[:, column] = (counts <= rows[:, column, None] * counts[:, -1:]).sum(1)
        low, high = (bound.ravel().astype(float) for bound in (actions.low, actions.high))
        rows[:, len(actions.sizes) :] = low + rows[:, len(actions.sizes) :] * (high - low)
        return rows
