"""The capped objective: its critics, its best cap, and the advantages of steps.

CVaR = max over c of c + E[min(R - c, 0)] / alpha (Rockafellar and Uryasev). For a fixed cap c that
is an ordinary expectation, once the critic sees the return so far (Bäuerle and Ott, 2011). So one
actor-critic can learn it for all caps, and then take the cap with the best value (Wang et al.,
arXiv 2403.06323).
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torch_cvar._costs import Cost
from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped import _constants as constants
from torch_cvar.algorithms.capped._bound import Bound
from torch_cvar.algorithms.capped._caps import CapDistribution
from torch_cvar.algorithms.capped._context import ContextScale
from torch_cvar.algorithms.capped._critic import Critic, CriticRows, Utility
from torch_cvar.algorithms.capped._guide import Guide
from torch_cvar.algorithms.capped._hidden_state import HiddenStateCheck
from torch_cvar.algorithms.capped._limits import Limits
from torch_cvar.algorithms.capped._networks import UpdatePlan, ValueNetwork
from torch_cvar.algorithms.capped._recent import RecentEpisodes
from torch_cvar.algorithms.capped._rows import Corrections, Rows, next_rows
from torch_cvar.losses import BatchStats
from torch_cvar.policies import CONTEXT_SIZE, INPUT_LIMIT, EpisodeState, Memory
from torch_cvar.rollouts import Rollout

_FRONTIER_TAILS = 25
_MOST_STARTS = 64  # First states, at which the critic values each cap.
_MOST_LIMITED_STARTS = 16  # Under limits, where more critics value more caps.


@dataclass(frozen=True)
class Goal:
    """`(1 - cvar_weight) * mean + cvar_weight * CVaR`, or the best mean with `CVaR >= bound`.

    A `frontier` is the CVaR of every tail from `alpha` to 1. Any `limits` on costs must hold too.
    """

    alpha: float
    cvar_weight: float = 1.0
    bound: float | None = None
    frontier: bool = False
    limits: tuple[Cost, ...] = ()


class _States(NamedTuple):
    """Rows as the critics see them, and two standardised columns before any clipping."""

    inputs: np.ndarray
    budgets: np.ndarray
    returns_so_far: np.ndarray


def warm_up(updates: int) -> float:
    """The share of its step size that a trained policy gets, while its critic is new."""
    return min(1, updates / constants.WARM_UP_UPDATES) ** 2


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first occurs, and which of those each row equals."""
    as_bytes = np.array([row.tobytes() for row in rows])
    return np.unique(as_bytes, return_index=True, return_inverse=True)[1:]


class CappedObjective:
    """For each rollout, call `observe` and then `advantages`.

    Attributes:
        inherited: Whether the policy was trained before this objective was made.
        limits: Those on costs, if the goal has any.
        mean_length: Of the latest episodes, or else the longest so far of those under way.
        updates: The rollouts that it has observed.
    """

    def __init__(
        self,
        features: int,
        goal: Goal,
        ranks: Ranks,
        *,
        cap_is_seen: bool,
        observed: int | None = None,
        memory: Memory | None = None,
    ) -> None:
        """A policy that does not see its cap learns from the average over the drawn ones.

        The first `observed` features are of the observation. By default all are.
        """
        self._goal, self._ranks, self._cap_is_seen = goal, ranks, cap_is_seen
        tails = _FRONTIER_TAILS if goal.frontier else 1
        self.caps = CapDistribution(np.geomspace(goal.alpha, 1, tails))
        self.recent, self.context = RecentEpisodes(), ContextScale(ranks)
        inputs = features + CONTEXT_SIZE + 1  # The last is the return so far.
        network = partial(ValueNetwork, inputs, ranks, memory)
        self._critic, self._guide = (
            Critic(network(), ranks),
            Guide(observed or features, network(), ranks),
        )
        self.limits = Limits(goal.limits, network, ranks) if goal.limits else None
        self._hidden_state = HiddenStateCheck(ranks)
        self._bound = None if goal.bound is None else Bound(goal.alpha, goal.bound)
        self.inherited, self.updates = False, 0
        self._progress, self.mean_length = 0.0, 1.0

    @property
    def cap(self) -> float:
        """The best cap for the goal's `alpha`."""
        return self.caps.best[0].item()

    @property
    def thin_tail(self) -> bool:
        """Whether exploration alone could fill the tail, and so hide the best cap."""
        thin = self._goal.alpha < constants.THIN_TAIL
        return thin and self._cap_is_seen and self._cvar_weight() == 1

    @property
    def step_share(self) -> float:
        """What to multiply the actor's step size by."""
        return warm_up(self.updates) if self.inherited else 1

    def observe(self, rollout: Rollout, progress: float, limit: int | None) -> np.ndarray:
        """Take in a rollout, and give (return, length, any log-weight) for each ended episode."""
        finished, state = rollout.finished().values[:, :2], rollout.states[:-1][rollout.valid]
        if rollout.log_weights is not None:
            finished = np.c_[finished, rollout.log_weights[rollout.ended]]
        self.recent.add(finished := np.vstack(self._ranks.all_of(finished)))
        self._progress, self.updates, had_range = progress, self.updates + 1, self.caps.width
        if self.recent:
            self.mean_length = self.recent.lengths.mean().item()
            self.caps.update(self.recent, thin_tail=self.thin_tail)
        else:
            self.mean_length = max(self._ranks.all_of(state.steps.max().item())) + 1
        if not had_range and not (self.inherited and self.context.updates):
            self.caps.best = np.full_like(self.caps.best, self.caps.middle)
        if self._bound and self.caps.width:
            offsets = (rollout.signals["caps"][rollout.ended] - self.cap) / self.caps.width
            self._bound.update(self.recent, np.concatenate(self._ranks.all_of(offsets)), progress)
        self.context.update(state, self.caps, limit, progress)
        if self.limits:
            if progress <= constants.PRICES_START:
                self.limits.terms.set_first_prices(self._critic.gae_lambda.correlation)
            self.limits.observe(
                rollout, progress, self.context.scale[0].item() * bool(self.caps.width)
            )
        return finished

    def draw_caps(self, count: int, progress: float, random: np.random.Generator) -> np.ndarray:
        if self.caps.width and self._cvar_weight():
            return self.caps.draw(count, progress, random)
        return np.full(count, self.cap)

    def advantages(
        self,
        rows: Rows,
        features: np.ndarray,
        ratios: np.ndarray,
        plan: UpdatePlan,
        gae_lambda: float | None = None,
        kept: np.ndarray | None = None,
    ) -> np.ndarray:
        """Train the critics, move the best cap, and give each row an advantage of about unit size.

        Args:
            rows: Steps of this rollout, and of any earlier ones. Their caps may have been drawn
                anew, as the environment never sees them.
            features: What the critics see of each row's observation.
            ratios: Of each action's probability now, to that when it was taken.
            plan: The critics' minibatches and step size.
            gae_lambda: GAE's lambda for the actor, in place of the default.
            kept: How much each row's action counts for the critic, if not all count in full.
        """
        corrections = Corrections.of(rows, ratios)
        corrections.weights[:] /= self._ranks.mean(corrections.weights[rows.valid])
        states = self._states(features, rows.state, rows.caps)
        advantages, units = np.zeros(len(features)), None
        if self.caps.width:
            valued = corrections if kept is None else corrections.thinned(kept)
            advantages, units = self._capped(rows, states, corrections, valued, plan, gae_lambda)
        shares = self._guide_shares()
        if any(shares):
            rewards = self._centred_rewards(rows)
            guided = self._guide.update(
                rows, rewards, states.inputs, corrections, self.mean_length, plan
            )
            for share, column in zip(shares, guided.T, strict=True):
                advantages += share * (column - advantages)
        if self.limits:
            advantages = self.limits.priced(
                advantages, units, rows, states.inputs, corrections, plan
            )
        if self.caps.width:
            self._choose_caps(rows, features)
        return advantages.astype(np.float32)

    def entropy_share(self) -> float:
        """What to multiply the entropy option by."""
        # In long episodes a step's advantage is mostly noise, so a smaller bonus outweighs it.
        return (1 - self._progress) / self.mean_length**0.5

    def stats(self) -> BatchStats | None:
        """The figures of the latest episodes, once there are any."""
        if not self.recent:
            return None
        returns, log_weights = self.recent.as_batch()
        return BatchStats(returns, self._goal.alpha, log_weights)

    def scalars(self) -> dict[str, float]:
        guide, novelty = self._guide_shares()
        scalars = {
            "cap": self.cap,
            "guide": guide,
            "curiosity": novelty,
            "lambda": self._critic.gae_lambda.value,
            "hidden_state": self._hidden_state.gain,
        }
        scalars |= {"cap_low": self.caps.knots[0].item(), "cap_high": self.caps.knots[-1].item()}
        if self._bound:
            scalars["multiplier"] = self._bound.multiplier
        return scalars | (self.limits.scalars() if self.limits else {})

    def state_dict(self) -> dict[str, Any]:
        parts = {name: part.state_dict() for name, part in self._parts().items()}
        return parts | {"inherited": self.inherited, "updates": self.updates}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
        self.inherited, self.updates = state["inherited"], state["updates"]

    def _parts(self) -> dict[str, Any]:
        parts: dict[str, Any] = {"caps": self.caps, "recent": self.recent, "context": self.context}
        parts |= self._critic.parts() | {"guide": self._guide, "hidden_state": self._hidden_state}
        parts |= {"limits": self.limits} if self.limits else {}
        return parts | ({"bound": self._bound} if self._bound else {})

    def _cvar_weight(self) -> float:
        if self._bound:
            return 1 - 1 / (1 + self._bound.multiplier)
        return self._goal.cvar_weight if self._goal.alpha < 1 else 0.0

    def _tail_slopes(self) -> np.ndarray:
        """For each tail, the slope of the goal's utility under the cap."""
        return 1 - self._cvar_weight() + self._cvar_weight() / self.caps.alphas

    def _utility(self) -> Utility:
        return Utility(float((1 - self._cvar_weight()) / self._tail_slopes()[0]))

    def _guide_shares(self) -> tuple[float, float]:
        """Until there are caps to learn from, the discounted reward is all that there is."""
        played = constants.GUIDE_SHARE.end * self.recent.total / constants.GUIDE_EPISODES
        reward = constants.GUIDE_SHARE(min(self._progress, played)) if self.caps.width else 1
        reward = max(
            reward, self._critic.gae_lambda.bias * constants.BIASED_GUIDE_SHARE(self._progress)
        )
        return reward, constants.NOVELTY_SHARE(self._progress)

    def _states(self, features: np.ndarray, state: EpisodeState, caps: np.ndarray) -> _States:
        # Under one cap for all episodes, the budget is the return so far with its sign changed.
        so_far = -self.context(state, self.caps.middle)[:, 0]
        context = np.column_stack([self.context(state, caps), self._hidden_state.gain * so_far])
        inputs = np.hstack([features, context.clip(-INPUT_LIMIT, INPUT_LIMIT)], dtype=np.float32)
        return _States(inputs, context[:, 0].copy(), so_far)

    def _capped(
        self,
        rows: Rows,
        states: _States,
        corrections: Corrections,
        valued: Corrections,
        plan: UpdatePlan,
        gae_lambda: float | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The advantages, and what a unit of each adds to the objective, in the critic's unit."""
        utility, (inputs, budgets, so_far) = self._utility(), states
        values, slopes = self._critic.values(inputs, budgets, utility)
        next_values, excess = next_rows(values), rows.state.returns + rows.rewards - rows.caps
        next_values[rows.ended] = utility(excess[rows.ended] / self.context.scale[0])
        scales = self._error_scales(slopes)
        seen = CriticRows(inputs, budgets, utility, values, next_values - values, scales)
        learned = self._critic.learn(seen, corrections, valued, plan, gae_lambda)
        self._hidden_state.update(learned.errors, so_far, so_far + budgets, corrections.weights)
        return learned.advantages, scales * learned.size * self._tail_slopes()[0]

    def _error_scales(self, slopes: np.ndarray) -> np.ndarray:
        """Errors are small where the cap is seldom missed, and scaling gives them more weight.

        That would bias a policy that cannot tell those states from the others.
        """
        return slopes + self._goal.alpha if self._cap_is_seen else np.ones_like(slopes)

    def _choose_caps(self, rows: Rows, features: np.ndarray) -> None:
        caps, unit, utility = self.caps.candidates(), self.context.scale[0], self._utility()
        rate = constants.CAP_RATE(self._progress) * self.step_share
        if not self._cap_is_seen:  # The returns do not depend on the cap, so they value them all.
            values = utility((self.recent.returns - caps[:, None]) / unit) @ self.recent.weights
            if self._cvar_weight():  # These values have none of a critic's errors to average out.
                self.caps.choose(unit * values, self._tail_slopes(), 1)
            return
        most = _MOST_LIMITED_STARTS if self.limits else _MOST_STARTS
        starts = np.flatnonzero(rows.valid & (rows.state.steps == 0))[:most]
        if not self._ranks.total(len(starts)):
            return
        weights = np.exp(rows.log_weights[starts])
        if self._cvar_weight():
            # Many environments always start in the same state, which is then valued once.
            distinct, places = _distinct_rows(features[starts])
            pairs, tried = np.repeat(starts[distinct], len(caps)), np.tile(caps, len(distinct))
            inputs, budgets, _ = self._states(features[pairs], rows.state[pairs], tried)
            each = self._critic.values(inputs, budgets, utility)[0].reshape(-1, len(caps))[places]
            self.caps.choose(unit * self._ranks.mean(each, weights), self._tail_slopes(), rate)
        if self.limits:
            self.limits.choose_caps(
                features[starts],
                rows.state[starts],
                weights,
                self._value,
                constants.LIMIT_CAP_RATE * rate,
            )

    def _value(self, features: np.ndarray, state: EpisodeState) -> tuple[np.ndarray, np.ndarray]:
        """Under the best cap: the critics' inputs, and the objective up to a constant."""
        inputs, budgets, _ = self._states(features, state, np.full(len(features), self.cap))
        values = self._critic.values(inputs, budgets, self._utility())[0]
        return inputs, self._tail_slopes()[0] * values

    def _centred_rewards(self, rows: Rows) -> np.ndarray:
        """Shaped by the usual return to come at each step (Ng et al., 1999).

        That changes no undiscounted advantage, and a discount then cannot mistake the level of the
        rewards for a reason to end an episode early or late. Returns that span zero have no level.
        """
        if not self.caps.width:
            return rows.rewards
        level, slope = self.recent.return_by_step()
        change = slope - self.context.usual
        shaping = change - rows.ended * (level + change * (rows.state.steps + 1))
        low, middle, high = self.caps.knots
        return rows.rewards + np.clip(0, low, high) / (middle or 1) * shaping
