"""From steps to advantages, for the trainer and for Stable-Baselines3 alike.

CVaR = max over c of c + E[min(R - c, 0)] / alpha (Rockafellar and Uryasev). For a fixed cap c that
is an ordinary expectation, once the critic sees the return so far (Bäuerle and Ott, 2011), so an
actor-critic can learn it from every step (Mead et al., "Return Capping", 2025).
docs/algorithms.md explains what is added to that.
"""

from typing import Any

import numpy as np
import torch

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped._cap_search import CapSearch
from torch_cvar.algorithms.capped._critic import Critic, Lesson
from torch_cvar.algorithms.capped._curiosity import Curiosity
from torch_cvar.compiled import Minibatches, generalized_advantages
from torch_cvar.losses import BatchStats, ConstrainedCVaRLoss
from torch_cvar.risk import effective_size
from torch_cvar.sampling import Experience

_DISCOUNT = 0.99  # The guide's.
_GUIDE, _GUIDE_FADES = 0.5, (0.3, 0.7)  # Its greatest share, and the part of the run where it goes.
_CURIOSITY, _CURIOSITY_FADES = 0.5, (0.4, 0.7)  # The same, once the goal has been seen.
_SATED = 0.25  # The share of episodes that reach the goal when curiosity ends.
_WARY, _WARY_FADES = 10, (0.2, 0.6)  # A blend first gives the CVaR this many times its weight.
_CAUTION = 1.0, 0.2
_THIN, _AMPLE = 1.5, 25  # Episodes of the tail in one iteration.
_AMPLE_STEP, _AMPLE_ENTROPY, _AMPLE_DECAY = 0.5, 0.5, 0.2  # What an ample tail takes off each.
_LEAST_PLAIN = 0.1
_TRACE_STEPS, _DECAYS = 8, (0.7, 0.95)
_RARE = 0.01  # In a thinner tail, the critic misjudges what a small cost adds to the shortfall.
_LEVEL_RATE, _VARIANCE_RATE = 0.3, 0.1
_LONG_EPISODE = 100
_TABULAR_ENTROPY = (
    2.7  # A state with weights of its own locks in a choice before its value is known.
)
_FIRST_EPISODES = 8
_MULTIPLIER_LR = 0.1
_LOG_WEIGHTS = -200, 30  # Limits that only keep the arithmetic finite.
_TELLING = 5  # Episodes, for a tail's effective size to be more than chance.
_NUMBERS = "level", "_length", "_first_mean", "_variances", "_weight", "_may_tie", "_tail_share"


class CappedObjective:
    """`(1 - cvar_weight) * mean + cvar_weight * CVaR`, or the best mean with `CVaR >= bound`.

    For each rollout, call `follow`, then `advantages`, and then `learn`.

    Attributes:
        level: What to take off each reward. While all episodes have one length that changes
            nothing, and it keeps a large constant from drowning the rest. Otherwise it is zero.
        ample: From 0 to 1, how far the last rollout held enough of the tail to learn from alone.
            What is then left to gain is fine control, so the aids to a rough search give way.
    """

    def __init__(
        self,
        inputs: int,
        alpha: float,
        cvar_weight: float,
        bound: float | None,
        ranks: Ranks,
        *,
        tabular: bool,
    ) -> None:
        """`tabular` says that no observation is a quantity, so the critic can be near exact."""
        self._alpha, self._ranks, self._tabular = alpha, ranks, tabular
        self._weight = self._aimed_weight = cvar_weight if alpha < 1 else 0.0
        self._constraint = None
        if bound is not None:
            self._constraint = ConstrainedCVaRLoss(
                alpha, bound, multiplier_lr=_MULTIPLIER_LR, patience=2**62
            )
        self.search, self._critic = CapSearch(alpha), Critic(inputs, ranks)
        with torch.random.fork_rng(devices=[]):
            self._curiosity, self._curious = Curiosity(inputs, ranks), 0.0
        self.level = 0.0
        self._length: float | None = None  # Of every episode: 0 until one ends, -1 if they differ.
        self._first_mean: float | None = None
        self._variances = [0.0, 0.0]  # Of the guide's advantages and of the objective's.
        self._may_tie = True
        self._tail_share = alpha  # Of the episodes. Importance sampling can make it larger.
        self._lesson: Lesson | None = None
        self._stats: BatchStats | None = None
        self.mean_length, self.ample, self._guide, self._tied = 1.0, 0.0, 0.0, False

    @property
    def step_share(self) -> float:
        """What to multiply the step size by."""
        return 1 - _AMPLE_STEP * self.ample

    @property
    def common_level(self) -> float | None:
        """The level, or None once episodes have differed in length."""
        return None if self._length == -1 else self.level

    def follow(self, experience: Experience, progress: float) -> np.ndarray:
        """Move the cap, and give a row of (return, length, any log-weight) for each new episode."""
        finished = experience.finished()
        if experience.log_weights is not None:
            finished = np.c_[finished, experience.log_weights[experience.ended]]
        finished = np.vstack(self._ranks.all_of(finished))
        self.search.follow(finished, progress)
        returns, lengths = self.search.recent.T[:2]
        longest = max(self._ranks.all_of(experience.progress[..., 1].max()))
        self.mean_length = float(lengths.mean() if len(lengths) else max(longest, 1))
        # Until a sparse goal is mostly found, the tail is one value, and the CVaR has no slope.
        self._tied = bool(self._may_tie and len(returns) and returns.min() == np.median(returns))
        self._may_tie = self._tied or (self._may_tie and len(returns) < _FIRST_EPISODES)
        self._follow_level(experience, finished[:, 1], longest)
        if self._first_mean is None and len(returns) >= _FIRST_EPISODES:
            self._first_mean = np.average(returns, weights=self.search.weights).item()
        logs = self.search.log_weights
        batch = torch.tensor(returns), None if logs is None else torch.tensor(logs)
        self._stats = BatchStats(batch[0], self._alpha, batch[1]) if len(returns) else None
        if self._constraint is not None and self.search.spread:
            self._constraint.move_multiplier(*batch)
            self._weight = 1 - 1 / (1 + self._constraint.multiplier)
        elif self._constraint is None:
            weights = min(1, _WARY * self._aimed_weight), self._aimed_weight
            self._weight = float(np.interp(progress, _WARY_FADES, weights))
        self._follow_tail_share()
        steps = self._ranks.total(int(experience.counted.sum()))
        tail = self._tail_share * steps / self.mean_length
        self.ample = 0.0 if self._tied else self._weight * tail**2 / (tail**2 + _AMPLE**2)
        self._guide = (1 - self.ample) * self._guide_share(progress, 1 / (1 + (tail / _THIN) ** 2))
        self._curious = self._curiosity_share(progress)
        return finished

    def advantages(
        self, experience: Experience, states: np.ndarray, decay: float | None = None
    ) -> np.ndarray:
        """One for each counted step, of about unit size. `states` is (T + 1, n, inputs)."""
        search, (history, rewards, ended, counted, logs) = self.search, experience
        so_far, steps = history[..., 0], history[..., 1]
        budgets = search.cap - so_far - self.level * (max(self._length or 0, 0) - steps)
        capped = (self._weight > 0 or self._constraint is not None) and not self._tied
        softness = search.softness * capped
        flat = states.reshape(-1, states.shape[-1])
        values = self._critic.values(flat, budgets.ravel(), softness).reshape(*steps.shape, 3)
        paid = np.stack([rewards - self.level] * 2 + [np.zeros_like(rewards)], -1)
        if softness:
            paid[ended, 2] = search.shortfall((so_far[:-1] + rewards)[ended])
        decays: Any = self._decay() if decay is None else decay
        weights = None
        if logs is not None:
            # A step counts by all that was drawn up to its end, and a later one by more than that.
            logs = logs.clip(*_LOG_WEIGHTS)
            decays = decays * np.exp(np.diff(logs, axis=0, append=logs[-1:]))[..., None]
            weights = np.exp(logs[counted])
        discounts = np.array([_DISCOUNT, 1, 1])
        gains = generalized_advantages(paid, values, ended[..., None], discounts, decays)[counted]
        targets, seen = values[:-1][counted] + gains, states[:-1][counted]
        self._lesson = self._critic.lesson(
            seen, budgets[:-1][counted], targets, softness, search.spread, weights
        )
        weight = self._weight if softness else 0
        mixed = self._mixed(gains @ [[1, 0], [0, 1 - weight], [0, weight / self._alpha]], weights)
        if self._curious:
            mixed += self._curious * (self._curiosity.advantages(experience, states) - mixed)
        return mixed

    def entropy_share(self, progress: float, *, discrete: bool, adapted: bool = True) -> float:
        """What to multiply the entropy option by. `adapted` is for its default."""
        # In long episodes a step's advantage is mostly noise, so a smaller bonus outweighs it.
        share = (1 - progress) / self.mean_length**0.5
        if adapted:
            share *= (1 - _AMPLE_ENTROPY * self.ample) * (_TABULAR_ENTROPY if self._tabular else 1)
        if adapted and not discrete:  # Short episodes give sharp credit, and call for fine control.
            share *= min(1, self.mean_length / _LONG_EPISODE) ** 2
        return share

    def learn(self, batches: Minibatches, share: float, lr: float) -> None:
        """Train the critic on the counted steps, each with this share of its minibatch's loss."""
        if self._lesson is not None:
            self._critic.learn(self._lesson, batches, share, lr, max(_LEAST_PLAIN, 1 - self.ample))
        if self._curious:
            self._curiosity.learn(batches, share, lr)

    def stats(self) -> BatchStats | None:
        """The figures of the latest episodes, once there are any."""
        return self._stats

    def scalars(self) -> dict[str, float]:
        scalars = {"cap": self.search.cap, "guide": self._guide, "curiosity": self._curious}
        if self._constraint is not None:
            scalars["multiplier"] = self._constraint.multiplier
        return scalars

    def state_dict(self) -> dict[str, Any]:
        parts = {name: part.state_dict() for name, part in self._parts().items()}
        return parts | {name.strip("_"): getattr(self, name) for name in _NUMBERS}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            if name != "curiosity" or name in state:
                part.load_state_dict(state[name])
        for name in _NUMBERS:
            setattr(self, name, ({"tail_share": self._alpha} | state)[name.strip("_")])

    def _parts(self) -> dict[str, Any]:
        parts = {"search": self.search, "critic": self._critic, "constraint": self._constraint}
        parts["curiosity"] = self._curiosity
        return {name: part for name, part in parts.items() if part is not None}

    def _follow_level(self, experience: Experience, lengths: np.ndarray, longest: float) -> None:
        rate = 1 if self._length is None else _LEVEL_RATE
        length = self._length or (lengths[0].item() if len(lengths) else 0)
        differ = length < 0 or (lengths != length).any() or 0 < length <= longest
        rewards = experience.rewards[experience.counted]
        usual = self._ranks.mean(rewards).item()
        if not self._ranks.total(int((rewards != rewards[0]).any())):
            usual = self.level  # Nothing would be left. A steady cost makes new states look good.
        self._length = -1 if differ else length
        self.level = 0.0 if differ else self.level + rate * (usual - self.level)

    def _follow_tail_share(self) -> None:
        """It never falls: a policy that has learned to bear a disaster must not forget why."""
        if self._stats is not None and (weights := self.search.weights) is not None:
            parts = weights * np.maximum(self._stats.var - self.search.recent[:, 0], 0)
            if (size := effective_size(parts)) >= _TELLING:
                self._tail_share = max(self._tail_share, size / len(parts))

    def _decay(self) -> float:
        """GAE's lambda. A rare outcome must be passed far back, and a good critic trusted."""
        if self._tied or self._alpha < _RARE:
            return _DECAYS[1]
        usual = 0 if self._tabular else 1 - _TRACE_STEPS / self.mean_length
        return float(np.clip(usual, *_DECAYS)) - _AMPLE_DECAY * self.ample

    def _guide_share(self, progress: float, thinness: float) -> float:
        """Large while the tail is shallow beside what learning has gained so far."""
        if self._tied:
            return 1.0
        share = float(
            np.interp(progress, _GUIDE_FADES, (_GUIDE + (1 - _GUIDE) * thinness, thinness))
        )
        if (stats := self.stats()) is None or self._first_mean is None:
            return share
        caution = self._weight * float(np.interp(thinness, (0, 1), _CAUTION))
        depth = caution * max(0, self.search.median() - stats.cvar)
        gain = max(0, stats.cvar - self._first_mean)
        earned = gain / (gain + depth) if depth > 1e-9 * self.search.spread else 1
        # Where episodes can end early, a thin tail is mostly crashes, which the guide mends best.
        return share * max(earned, thinness**0.5 * (self.common_level is None))

    def _curiosity_share(self, progress: float) -> float:
        if not self._tied:
            return 0.0
        returns = self.search.recent[:, 0]
        share = _CURIOSITY * max(0, 1 - (returns > returns.min()).mean() / _SATED)
        most = share if self.search.spread else 1
        return float(np.interp(progress, _CURIOSITY_FADES, (most, 0)))

    def _mixed(self, advantages: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        advantages = advantages - self._ranks.mean(advantages, weights)
        if weights is not None:
            advantages *= weights[:, None]
        now, before = self._ranks.mean(advantages**2), np.array(self._variances)
        before = np.where(before > 0, before + _VARIANCE_RATE * (now - before), now)
        self._variances = before.tolist()
        # A batch with nothing in it but the critic's noise stays small beside the earlier ones.
        sizes = np.sqrt(np.maximum(now, before)) + 1e-12 * abs(self.level) + 1e-300
        return (advantages / sizes @ [self._guide, 1 - self._guide]).astype(np.float32)
