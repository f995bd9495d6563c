"""What PPO asks of an actor, by autograd for any module and by hand for the built-in networks."""

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from torch_cvar.algorithms._backprop import Backprop, Descent
from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.interface import Actions, seeded
from torch_cvar.policies import PULL, CategoricalPolicy, GaussianPolicy, action_units, unclipped
from torch_cvar.sampling import evaluating, like_policy, trainable

Masks = np.ndarray | None

SPREAD_STEP = 5.0  # For a log standard deviation, which has far to go and one weight to do it.
_BARRED = np.float32(-1e30)  # A masked action's logit. Unlike -inf, it may be multiplied by zero.


class Actor(Protocol):
    """Inputs are standardised float32 rows, and an action is a row too."""

    descent: Descent

    def sample(self, inputs: np.ndarray, masks: Masks, random: np.random.Generator) -> Any: ...

    def log_probs(self, inputs: np.ndarray, masks: Masks, actions: np.ndarray) -> np.ndarray: ...

    def ascend(self, weights: np.ndarray, bonus: float) -> float:
        """Leave in `descent` the gradient of `-sum(weights * log_probs + bonus * entropies)`.

        The rows are those of the last `log_probs`. It gives their mean entropy.
        """


def actor_for(module: nn.Module, actions: Actions, ranks: Ranks) -> Actor:
    params = list(module.parameters())
    plain = all(p.is_cpu and p.dtype == torch.float32 and p.requires_grad for p in params)
    if plain and type(module) is CategoricalPolicy and not actions.low.size:
        return CategoricalActor(module, actions.sizes, ranks)
    if plain and type(module) is GaussianPolicy and not actions.sizes:
        return GaussianActor(module, ranks)
    return AutogradActor(module, actions, ranks)


class CategoricalActor:
    def __init__(self, module: CategoricalPolicy, sizes: list[int], ranks: Ranks) -> None:
        self._network = Backprop(module.layers(), ranks)
        self.descent, self._starts = self._network.descent, np.cumsum([0, *sizes[:-1]])
        self._parts = [
            slice(start, start + n) for start, n in zip(self._starts, sizes, strict=True)
        ]

    def sample(self, inputs: np.ndarray, masks: Masks, random: np.random.Generator) -> Any:
        logits = self._logits(inputs, masks)
        noisy = logits + random.gumbel(size=logits.shape)
        if not noisy.max() < np.inf or (masks is not None and not self._offers_some(masks)):
            return None
        return np.array([noisy[part].argmax(0) for part in self._parts]).T

    def log_probs(self, inputs: np.ndarray, masks: Masks, actions: np.ndarray) -> np.ndarray:
        self._logs = logs = self._logits(inputs, masks)
        self._probs = probs = np.empty_like(logs)
        for part in self._parts:
            logs[part] -= logs[part].max(0)
            total = np.exp(logs[part], out=probs[part]).sum(0)
            probs[part] /= total
            logs[part] -= np.log(total)
        self._chosen = (actions + self._starts).T, np.arange(len(actions))
        return logs[self._chosen].sum(0)

    def ascend(self, weights: np.ndarray, bonus: float) -> float:
        logs, probs, total = self._logs, self._probs, 0.0
        for part in self._parts:
            entropy = -(probs[part] * logs[part]).sum(0)
            logs[part] += entropy
            total += entropy.sum()
        slopes = probs * (weights + bonus * logs)
        slopes[self._chosen] -= weights
        self._network.backward(slopes)
        return float(total) / len(weights)

    def _logits(self, inputs: np.ndarray, masks: Masks) -> np.ndarray:
        logits = self._network.forward(inputs)
        return logits if masks is None else np.where(masks.T, logits, _BARRED)

    def _offers_some(self, masks: np.ndarray) -> bool:
        return bool(np.logical_or.reduceat(masks, self._starts, axis=1).all())


class GaussianActor:
    """Its actions are not clipped: the environment's side does that."""

    def __init__(self, module: GaussianPolicy, ranks: Ranks) -> None:
        network, log_std, low, high = module.parts()
        centre, reach = action_units(low, high)
        self._network = Backprop(network, ranks, [log_std])
        self.descent = self._network.descent
        self.descent.hurry(-1, SPREAD_STEP)
        bounds = ((bound - centre) / reach for bound in (low, high))
        self._log_std, self._centre, self._reach, self._low, self._high = (
            part.detach().numpy().reshape(-1, 1) for part in (log_std, centre, reach, *bounds)
        )

    def sample(self, inputs: np.ndarray, masks: Masks, random: np.random.Generator) -> Any:
        means = self._network.forward(inputs)
        draws = means + np.exp(self._log_std) * random.standard_normal(means.shape, np.float32)
        return (self._centre + self._reach * draws).T if np.isfinite(draws).all() else None

    def log_probs(self, inputs: np.ndarray, masks: Masks, actions: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        draws = (actions.T - self._centre) / self._reach
        self._means = self._network.forward(inputs)
        self._z = (draws - self._means) / np.exp(self._log_std)
        return (-0.5 * self._z**2).sum(0) - self._log_std.sum()

    def ascend(self, weights: np.ndarray, bonus: float) -> float:
        std, beyond = np.exp(self._log_std), self._means - self._means.clip(self._low, self._high)
        pull = PULL / len(weights) * beyond / std  # As `pulled_inside` gives it.
        self._network.backward((pull - weights * self._z) / std)
        slopes = (weights * (1 - self._z**2)).sum(1) - bonus * len(weights)
        self.descent.gradients[-1].view(-1).copy_(torch.from_numpy(slopes))
        return float((self._log_std + np.log(self._reach * np.sqrt(2 * np.pi * np.e))).sum())


class AutogradActor:
    def __init__(self, module: nn.Module, actions: Actions, ranks: Ranks) -> None:
        self._module, self._actions, self._params = module, actions, trainable(module)
        if len({(param.dtype, param.device) for param in self._params}) != 1:
            raise ValueError("the policy needs trainable parameters, all of one dtype and device")
        self.descent, self._seed = Descent(self._params, ranks), 0
        spreads = [head.parts()[1] for head in module.modules() if isinstance(head, GaussianPolicy)]
        for index, param in enumerate(self._params):
            if any(param is spread for spread in spreads):
                self.descent.hurry(index, SPREAD_STEP)

    @torch.no_grad()
    def sample(self, inputs: np.ndarray, masks: Masks, random: np.random.Generator) -> Any:
        choice = self._distribution(inputs, masks)
        with torch.random.fork_rng(devices=[]):  # The environment may draw from it too.
            self._seed = int(random.integers(2**62))
            torch.default_generator.manual_seed(self._seed)
            actions = choice.sample()
        finite = choice.log_prob(actions).isfinite().all()
        return actions.reshape(len(inputs), -1).cpu().numpy() if finite else None

    @torch.enable_grad()
    def log_probs(self, inputs: np.ndarray, masks: Masks, actions: np.ndarray) -> np.ndarray:
        self._choice = self._distribution(inputs, masks)
        self._log_probs = self._choice.log_prob(self._tensor(actions))
        return self._log_probs.detach().cpu().float().numpy()

    @torch.enable_grad()
    def ascend(self, weights: np.ndarray, bonus: float) -> float:
        self._seed += 1
        with seeded(self._seed):  # An entropy with no formula is estimated from a draw.
            entropy = self._choice.entropy()
        loss = -(self._tensor(weights).to(entropy) * self._log_probs + bonus * entropy).sum()
        gradients = torch.autograd.grad(loss, self._params, materialize_grads=True)
        for slot, gradient in zip(self.descent.gradients, gradients, strict=True):
            slot.copy_(gradient)
        return entropy.mean().item()

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self._params[0].device)

    def _distribution(self, inputs: np.ndarray, masks: Masks) -> Any:
        with evaluating(self._module), unclipped(self._module):
            output = self._module(torch.from_numpy(inputs).to(like_policy(self._module)))
        allowed = None if masks is None else self._tensor(masks)
        return self._actions.distribution(output, len(inputs), allowed)
