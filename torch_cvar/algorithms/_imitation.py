"""Teaching a new policy to act as a rule does. docs/algorithms.md explains the method."""

import math
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
import torch
from torch import Tensor, nn

from torch_cvar._errors import OptionError
from torch_cvar.algorithms._demonstrations import Demonstrations, Demonstrator
from torch_cvar.environments import Actions, torch_seeded
from torch_cvar.policies import (
    Actor,
    CappedPolicy,
    EpisodeState,
    LimitInputs,
    action_units,
    as_inputs,
    distribution_of,
    evaluating,
    gaussian_heads,
    kept_near_bounds,
    like_policy,
    memory_of,
    on_device,
    trainable,
)
from torch_cvar.rollouts import EpisodeSampler

_RANDOM_CHOICES = 0.2  # The share of perturbed steps at which a choice is made at random.
_PERTURBATIONS = 0.1, 0.5  # The least and the most noise on a quantity, in `_units_of`.
_START_NOISE = 0.25  # Of training, in the same units.
_PAST_BOUND = 0.1  # How far past a bound a mean may lie, in the same units.
_NARROW = 1 / 8  # Of the action space's unit. The network takes our unit only if it is under this.
_BUDGET_SPREAD = 2.0  # Of the random budgets, in standard deviations of real ones.
_BATCH, _LR, _EPOCHS, _UPDATES = 256, 5e-3, 50, (150, 2500)
_EARLY_SHARE, _SOFTENING_SHARE = 0.3, 0.1  # Of those updates, for the first fit and for `soften`.
_STRETCH, _FORWARD_ROWS = 100, 2048  # Updates between two looks at every step, and its batches.
_MOST_VALUES = 2**28  # Of all the observations that are kept.

OnFit = Callable[[float | None], None]


class Imitation:
    """Call `learn`, and then `soften` if the policy will be trained further."""

    def __init__(self, policy: nn.Module, rule: EpisodeSampler, seed: int, on_fit: OnFit) -> None:
        """`on_fit` gets the share of all fitting that is done, and None whenever a fit ends."""
        self._on_fit, self._fitted = on_fit, 0.0
        self._policy, self._actions, self._seed = policy, rule.envs.actions, seed
        self._demonstrator = Demonstrator(rule, seed, memory := memory_of(policy))
        self._random = np.random.default_rng(seed)
        self._width = math.prod((memory or rule.envs.encoder).shape)
        self._rule_sees_return = getattr(rule.policy, "uses_progress", False)
        self._reach, size = np.zeros(0), self._actions.low.size
        self._heads = [head for head in gaussian_heads(policy) if head.units()[0].numel() == size]

    def learn(self, steps: int, fit_scaling: Callable[[Demonstrations], None]) -> int:
        """It gives the steps that it took.

        They are shared equally by the rule's own episodes, perturbed ones, and the policy's own
        (Ross et al., "DAgger", 2011).
        """
        demonstrator, steps = self._demonstrator, min(steps, _MOST_VALUES // self._width)
        demonstrator.play_until(-(-steps // 3))
        if not demonstrator.steps:
            raise OptionError(
                f"{steps} steps are too few to imitate a rule: raise --imitation-steps"
            )
        centre, self._reach = _units_of(demonstrator.shown().actions, self._actions)
        demonstrator.play_until(2 * steps // 3, lambda seen, own: self._perturbed(own, seen.masks))
        for head in self._heads:
            own = np.array([part.cpu().numpy().ravel() for part in head.units()[:2]])
            narrow = self._reach < _NARROW * own[1]
            head.set_units(*torch.from_numpy(np.where(narrow, [centre, self._reach], own)))
        fit_scaling(demonstrator.shown())
        with evaluating(self._policy):
            self._fit(demonstrator.shown(), _EARLY_SHARE)
            actor = Actor(self._policy, self._actions)
            demonstrator.play_until(steps, lambda seen, _: actor.act(seen, None).actions)
            self._fit(demonstrator.shown(), 1)
        return demonstrator.steps

    @property
    def mean_length(self) -> float | None:
        """Of the episodes that have ended."""
        lengths = self._demonstrator.shown().finished[:, 1]
        return lengths.mean().item() if len(lengths) else None

    def soften(self) -> None:
        """Give the policy noise to explore with, on the scale of the rule's own actions."""
        heads, shown = self._heads, self._demonstrator.shown()
        if self._actions.sizes or not heads:
            noisy = self._perturbed(shown.actions, shown.masks)
            if heads:  # Their noise is set below, so their means can stay exact.
                noisy[:, len(self._actions.sizes) :] = shown.actions[:, len(self._actions.sizes) :]
            with evaluating(self._policy):
                self._fit(shown._replace(actions=noisy), _SOFTENING_SHARE)
        for head in heads:
            unit = head.units()[1]
            noise = torch.from_numpy(_START_NOISE * self._reach).to(unit).view_as(unit)
            head.parts()[1].data.copy_((noise / unit).log())

    def _perturbed(self, rows: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        actions, random, count = self._actions, self._random, len(rows)
        scores = (1 + random.random((count, sum(actions.sizes)))) * (1 if masks is None else masks)
        at_random = actions.idle(count, scores if actions.sizes else None)
        result = np.where(random.random(rows.shape) < _RANDOM_CHOICES, at_random, rows)
        sizes = random.uniform(*_PERTURBATIONS, (count, 1)) * self._reach
        values = rows[:, len(actions.sizes) :] + sizes * random.normal(size=sizes.shape)
        result[:, len(actions.sizes) :] = values.clip(actions.low.ravel(), actions.high.ravel())
        return result

    def _fit(self, shown: Demonstrations, share: float) -> None:
        """Maximise the likelihood of the rule's actions.

        A rule's rare cases, such as its last step, would be lost in the noise of the others. So
        steps that fit badly are drawn more often, with weights that make up for it.
        """
        count, random = len(shown.actions), self._random
        updates = math.ceil(share * np.clip(_EPOCHS * count / _BATCH, *_UPDATES))
        adam = torch.optim.Adam(params := trainable(self._policy), fused=True)
        with torch_seeded(self._seed, params[0].device), torch.enable_grad(), ExitStack() as stack:
            if (limits := getattr(self._policy, "limits", None)) and isinstance(
                limits, LimitInputs
            ):
                stack.enter_context(limits.register_forward_hook(_at_random))
            for head in self._heads:
                stack.enter_context(kept_near_bounds(head, _PAST_BOUND * self._reach))
            for update in range(updates):
                done = self._fitted + share * update / updates
                self._on_fit(done / (_EARLY_SHARE + 1 + _SOFTENING_SHARE))
                if update % _STRETCH == 0:
                    chances = self._chances(shown)
                    batches = random.choice(count, (_STRETCH, min(_BATCH, count)), p=chances)
                log_probs = self._log_probs(shown, rows := batches[update % _STRETCH])
                weights = torch.from_numpy(1 / (count * chances[rows])).to(log_probs)
                adam.zero_grad()
                (-weights * log_probs).mean().backward()
                nn.utils.clip_grad_norm_(params, 1, error_if_nonfinite=True)
                adam.param_groups[0]["lr"] = _LR * (1 - update / updates)
                adam.step()
        adam.zero_grad()
        self._fitted += share
        self._on_fit(None)

    @torch.no_grad()
    def _chances(self, shown: Demonstrations) -> np.ndarray:
        """Half are spread evenly, and half by how much worse than the median a step fits."""
        parts = np.array_split(
            np.arange(len(shown.actions)), -(-len(shown.actions) // _FORWARD_ROWS)
        )
        log_probs = (
            torch.cat([self._log_probs(shown, rows) for rows in parts]).cpu().double().numpy()
        )
        misfits = np.maximum(np.median(log_probs) - log_probs, 0) + 1e-12
        return (1 / len(misfits) + misfits / misfits.sum()) / 2

    def _log_probs(self, shown: Demonstrations, rows: np.ndarray) -> Tensor:
        policy, like = self._policy, like_policy(self._policy)
        inputs, states = (
            as_inputs(shown.encoded[rows], policy),
            on_device(EpisodeState(shown.states[rows]).shown_to(policy), like),
        )
        masks = None if shown.masks is None else torch.from_numpy(shown.masks[rows]).to(like.device)
        distribution = distribution_of(policy, self._actions, inputs, self._states(states), masks)
        return distribution.log_prob(torch.from_numpy(shown.actions[rows]).to(like))

    def _states(self, states: Tensor) -> Tensor:
        """The policy should ignore its budget, unless the rule reads the return so far."""
        if self._rule_sees_return or not isinstance(self._policy, CappedPolicy):
            return states
        budgets = _BUDGET_SPREAD * self._random.normal(size=len(states))
        return self._policy.with_budgets(states, on_device(budgets, states))


def _at_random(_: nn.Module, __: object, inputs: Tensor) -> Tensor:
    """In place of the inputs for limits, which the policy should ignore too."""
    return _BUDGET_SPREAD * torch.randn_like(inputs)


def _units_of(rows: np.ndarray, actions: Actions) -> tuple[np.ndarray, np.ndarray]:
    """The centre of the rule's quantities, and how far from it to look for better ones.

    That is twice their standard deviation, and at least a quarter of their distance from zero or
    from a bound. A constant gets that whole distance, or failing that the action space's own unit.
    """
    values, low, high = rows[:, len(actions.sizes) :], actions.low.ravel(), actions.high.ravel()
    centre, widest = values.mean(0), action_units(torch.tensor(low), torch.tensor(high))[1].numpy()
    room = np.min([np.abs(centre), centre - low, high - centre], 0)
    reach = np.where(np.ptp(values, axis=0) > 0, np.maximum(2 * values.std(0), room / 4), room)
    reach = np.where(reach > 1e-6 * widest, reach, widest)
    return centre, np.where(np.isfinite(high - low), np.minimum(reach, widest), reach)
