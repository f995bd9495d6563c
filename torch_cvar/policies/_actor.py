"""The one way to act: from observations and the episodes' state to actions."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_cvar.environments import Actions, as_array
from torch_cvar.policies._capped import CappedPolicy
from torch_cvar.policies._compiled import CompiledPolicy, InputScaling
from torch_cvar.policies._inputs import Decision, PolicyInputs
from torch_cvar.policies._memory import memory_of
from torch_cvar.policies._modules import as_inputs, has_hooks, like_policy, on_device
from torch_cvar.policies._noise import ActionNoise


def distribution_of(
    policy: nn.Module, actions: Actions, encoded: Tensor, state: Tensor | None, masks: Tensor | None
) -> Any:
    """The policy's distribution for a batch of steps. `state` holds an `EpisodeState`'s values."""
    extra = (state,) if getattr(policy, "uses_progress", False) else ()
    return actions.distribution(policy(encoded, *extra), encoded.shape[0], masks)


def decide(
    distribution: Any, actions: Actions, inputs: PolicyInputs, noise: ActionNoise | None
) -> Decision:
    """Sample with this noise, or without any take the likeliest actions."""
    chosen = noise.sample(distribution, inputs, actions.width) if noise else distribution.mode
    log_probs = distribution.log_prob(chosen)
    numbers = log_probs.cpu().double().numpy()
    actions.check(numbers, inputs.encoded, inputs.masks)
    rows = as_array(chosen).reshape(len(numbers), -1)
    return Decision(rows, numbers, tensors=(chosen, log_probs))


class Actor:
    """Acts with a policy. The caller turns gradients off, and puts the policy in eval mode.

    Attributes:
        kernel: The policy's network in compiled form, to be used in place of its `forward`.
    """

    def __init__(
        self,
        policy: nn.Module,
        actions: Actions,
        kernel: CompiledPolicy | None = None,
        scaling: InputScaling | None = None,
    ) -> None:
        """`scaling` comes before the kernel."""
        self._policy, self._actions, self.kernel, self._scaling = policy, actions, kernel, scaling
        self._remembers = memory_of(policy) is not None

    @classmethod
    def fastest(cls, policy: nn.Module, actions: Actions) -> "Actor":
        """For the policy as it is now. A built-in `CappedPolicy` gets compiled kernels."""
        if type(policy) is not CappedPolicy or has_hooks(policy):
            return cls(policy, actions)
        kernel = CompiledPolicy.if_it_fits(policy.actor, actions)
        return cls(policy, actions, kernel, InputScaling(policy) if kernel else None)

    def refresh(self) -> None:
        """Call it when the units of the policy's actions may have changed."""
        if self.kernel:
            self.kernel.read_units()

    def act(self, inputs: PolicyInputs, noise: ActionNoise | None) -> Decision:
        """Without noise, it plays greedily."""
        inputs = inputs.summarized() if self._remembers else inputs
        if self.kernel:
            return self._by_kernel(self.kernel, inputs, noise)
        like = like_policy(self._policy)
        masks = None if inputs.masks is None else torch.from_numpy(inputs.masks).to(like.device)
        progress = on_device(inputs.state.shown_to(self._policy), like)
        given = as_inputs(inputs.encoded, self._policy), progress, masks
        distribution = distribution_of(self._policy, self._actions, *given)
        decision = decide(distribution, self._actions, inputs, noise)
        return decision._replace(tensors=given + decision.tensors)

    def _by_kernel(
        self, kernel: CompiledPolicy, inputs: PolicyInputs, noise: ActionNoise | None
    ) -> Decision:
        actions, numbers = self._actions, None
        if noise:
            numbers = (noise.uniforms if actions.sizes else noise.normals)(inputs, actions.width)
        scaled = self._scaling(inputs.encoded, inputs.state) if self._scaling else inputs.encoded
        chosen, log_probs = kernel.act(scaled, inputs.masks, numbers)
        actions.check(log_probs, inputs.encoded, inputs.masks)
        return Decision(chosen, log_probs)


def plays_greedily(policy: nn.Module, asked: bool | None) -> bool:
    """As asked, or else unless the policy is a run's result that samples."""
    return not getattr(policy, "plays_sampled", False) if asked is None else bool(asked)
