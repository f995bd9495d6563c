"""Policies over discrete actions. Each returns logits."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_cvar.policies._layers import Standardizer, network


class _FeaturePolicy(nn.Module):
    def __init__(self, num_features: int) -> None:
        super().__init__()
        if num_features < 1:
            raise ValueError(f"num_features must be at least 1, got {num_features}")
        self.num_features = num_features
        self.theta = nn.Parameter(torch.zeros(num_features))

    def forward(self, features: Tensor, mask: Tensor | None = None) -> Tensor:
        """The logits, with -inf where `mask` is false."""
        if features.ndim < 2 or features.shape[-1] != self.num_features:
            raise ValueError(
                f"features must have shape (..., actions, {self.num_features}), "
                f"got {tuple(features.shape)}"
            )
        logits = self._logits(features.to(self.theta.dtype))
        return logits if mask is None else logits.masked_fill(mask == 0, -torch.inf)

    def extra_repr(self) -> str:
        return f"num_features={self.num_features}"

    def _logits(self, features: Tensor) -> Tensor:
        return features @ self.theta


class LinearSoftmaxPolicy(_FeaturePolicy):
    """The paper's policy: action `a` has the logit `features[a] @ theta`. It starts uniform.

    Shape:
        features: (..., actions, num_features). The logits and the mask are (..., actions).

    >>> LinearSoftmaxPolicy(8)(torch.ones(5, 40, 8)).shape
    torch.Size([5, 40])
    """


class MLPSoftmaxPolicy(_FeaturePolicy):
    """`LinearSoftmaxPolicy` plus a ReLU network that scores each action from its features.

    The network's output starts near zero, so copying a trained `theta` in starts from that player.
    With one hidden layer, it can run in a game's compiled kernel.
    """

    def __init__(self, num_features: int, hidden: Sequence[int] = (16,)) -> None:
        super().__init__(num_features)
        if not hidden:
            raise ValueError("hidden needs at least one layer; or use LinearSoftmaxPolicy")
        self._standardizer = Standardizer(torch.ones(num_features, dtype=torch.bool))
        self._network = network(num_features, hidden, 1)
        self._network[-1].register_parameter("bias", None)  # A softmax ignores it.

    def _logits(self, features: Tensor) -> Tensor:
        if not (torch.is_grad_enabled() or torch.compiler.is_compiling()):
            return self._played(features.flatten(0, -2).T).view(features.shape[:-1])
        return super()._logits(features) + self._network(self._standardizer(features)).squeeze(-1)

    def _played(self, columns: Tensor) -> Tensor:
        """The same, several times as fast: layers this narrow want an action to a column."""
        first, *middle, head = (layer for layer in self._network if isinstance(layer, nn.Linear))
        weight = first.weight / self._standardizer.scale
        bias = first.bias - weight @ self._standardizer.shift
        # The linear part rides along as a last row.
        both = torch.cat([weight, self.theta[None]]) @ columns
        units = both[:-1].add_(bias[:, None]).relu_()
        for layer in middle:
            units = torch.addmm(layer.bias[:, None], layer.weight, units).relu_()
        return torch.addmm(both[-1:], head.weight, units)

    def parts(self) -> tuple[Standardizer, nn.Sequential]:
        """Internal: the network's input scaling and its layers."""
        return self._standardizer, self._network

    def linear_part(self) -> LinearSoftmaxPolicy:
        """Internal: a policy that shares `theta`. This one is reset to play as it does."""
        linear = LinearSoftmaxPolicy(self.num_features)
        linear.theta = self.theta
        nn.init.zeros_(self._network[-1].get_parameter("weight"))
        return linear


class CategoricalPolicy(nn.Module):
    """A ReLU network from a flattened observation to one logit per action.

    Args:
        observation_size: The number of inputs, after one-hot encoding and flattening.
        num_actions: `n` for a Discrete space, or the sum of `nvec` for a MultiDiscrete one.
        hidden: The layers' widths. None at all makes the policy linear.
    """

    def __init__(
        self, observation_size: int, num_actions: int, hidden: Sequence[int] = (64, 64)
    ) -> None:
        super().__init__()
        self._network = network(observation_size, hidden, num_actions)

    def forward(self, observations: Tensor) -> Tensor:
        """The logits, as (batch, num_actions)."""
        return self._network(observations.flatten(1))

    def layers(self) -> nn.Sequential:
        """Internal: the network."""
        return self._network
