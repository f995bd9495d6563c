"""What the sampler asks of a policy that this library did not make."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor, nn

from torch_cvar._errors import PolicyError
from torch_cvar.environments import Environments, check_finite
from torch_cvar.policies._inputs import Decision, PolicyInputs
from torch_cvar.policies._noise import ActionNoise


def _weights(module: nn.Module) -> dict[str, Tensor]:
    return {k: v.detach().clone() for k, v in module.named_parameters() if v.requires_grad}


class OutsidePolicy(nn.Module):
    """It chooses its own actions, and gives no probabilities. So it can be judged, but not trained.

    Attributes:
        resets: What to call before each episode, if the policy has a memory.
        user_modules: The user's modules that it calls, which play in eval mode.
        can_sample: Whether sampled play differs from greedy play.
        reads_observations: Whether its actions depend on them.
    """

    can_sample, reads_observations = False, True

    def __init__(self) -> None:
        super().__init__()
        self.resets: list[Callable[[], Any]] = []
        self.user_modules: list[nn.Module] = []
        self._has_reset = False

    @property
    def one_at_a_time(self) -> bool:
        """Whether each episode must end before the next begins."""
        return bool(self.resets)

    def begin_episode(self) -> None:
        """The first time, it checks that no `reset` is of the kind that draws new weights."""
        weights = [] if self._has_reset or not self.resets else [*map(_weights, self.user_modules)]
        for reset in self.resets:
            reset()
        for module, before in zip(self.user_modules, weights, strict=False):
            if not all(before[name].equal(now) for name, now in _weights(module).items()):
                module.load_state_dict(before, strict=False)
                raise PolicyError(
                    "a reset() method of the policy changes its weights, which have been put back. "
                    "That name is for clearing its memory before each episode: rename the method"
                )
        self._has_reset = True

    def check_fit(self, envs: Environments) -> None:
        """Refuse an environment whose spaces are not the policy's, if it knows its own."""

    def decide(
        self, inputs: PolicyInputs, noise: ActionNoise, greedy: bool, envs: Environments
    ) -> Decision:
        check_finite(inputs.encoded)
        return Decision(self.act(inputs, noise, greedy, envs))

    def act(
        self, inputs: PolicyInputs, noise: ActionNoise, greedy: bool, envs: Environments
    ) -> np.ndarray:
        """A row for each action, as `Actions` lays them out."""
        raise NotImplementedError

    def as_function(self, envs: Environments) -> Callable[[Any], Any] | None:
        """From one observation to the action as a single environment takes it, if that is all."""
        return None


def plays_alone(policy: Any) -> bool:
    """Whether it plays one episode at a time, for which a native vector environment is no use."""
    return getattr(policy, "one_at_a_time", False)
