"""PPO on the capped return, with a search for the cap. docs/algorithms.md explains the method.

CVaR = max over c of c + E[min(R - c, 0)] / alpha (Rockafellar and Uryasev). For a fixed cap c that
is an ordinary expectation, once the policy sees its return so far (Bäuerle and Ott, 2011), so any
actor-critic can learn it from every step (Mead et al., "Return Capping", 2025).
"""

# ruff: noqa: SLF001
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_cvar.algorithms import (
    CapSearch,
    Purpose,
    Ranks,
    Report,
    SecondCap,
    ShortfallCritic,
    generalized_advantages,
    gradients,
    second_cap,
    seed_for,
    set_step_size,
    trace_decay,
)
from torch_cvar.losses import BatchStats
from torch_cvar.policies import CappedPolicy, moments
from torch_cvar.runs import Config, OptionError
from torch_cvar.sampling import EpisodeSampler, Played, Request, Transitions, evaluating, trainable

_EPOCHS = 4
_MINIBATCH_STEPS, _MINIBATCHES = 512, (4, 16)
_CLIP = 0.2
_MAX_GRADIENT = 0.5
_MEMORY = 0.95  # Of the input scaling. Returns can shrink a thousandfold as the policy learns.
_MOST_BATCHES = 10  # Of --episodes in one iteration, to reach --batch-steps.


class CappedPPO:
    def __init__(self, config: Config, sampler: EpisodeSampler, ranks: Ranks) -> None:
        assert isinstance(sampler.policy, CappedPolicy)
        if config.episodes <= sampler.envs.block_size(config.episodes) * (ranks.size - 1):
            raise OptionError(
                "some ranks would have no episodes: raise --episodes or lower --num-envs"
            )
        self._config, self._sampler, self._ranks = config, sampler, ranks
        self._policy, self._mean_length = sampler.policy, 1.0
        shift = self._policy._standardizer.shift
        self._critic = ShortfallCritic(len(shift), capped=config.objective == "cvar").to(shift)
        self._search = CapSearch(config.alpha if config.objective == "cvar" else 1.0)
        groups = [{"params": trainable(part)} for part in (self._policy, self._critic)]
        self._optimizer = torch.optim.Adam(groups, eps=1e-5, fused=not shift.is_mps)

    def step(self, iteration: int, progress: float) -> Report:
        config, policy = self._config, self._policy
        pilot_steps = self._calibrate() if iteration == 0 else 0
        random = np.random.default_rng(seed_for(config.seed, Purpose.UPDATE, iteration))
        caps = self._search.draw(self._batch_size(), progress, random)
        played, steps, returns = self._play(
            seed_for(config.seed, Purpose.EPISODES, iteration), caps
        )
        inputs, surplus = policy._inputs(steps.inputs, steps.progress), returns.cpu() - caps
        total = self._ranks.total(len(inputs))
        self._mean_length = total / len(caps)
        lr = set_step_size(self._optimizer, config.lr, config.schedule, iteration, progress)
        height, share = second_cap(surplus, progress)
        self._critic.second_cap = SecondCap(height / policy._standardizer.scale[-2].item(), share)
        with evaluating(policy):
            scalars = self._improve(steps, inputs, surplus[played.indices], progress, random)
        self._search.move(surplus, progress)
        policy.cap.fill_(self._search.centre)
        self._rescale(inputs)
        stats = BatchStats(returns, config.alpha, None).as_dict()
        scalars |= {f"batch/{name}": value for name, value in stats.items()}
        scalars |= {"update/step_size": lr, "update/cap": self._search.centre}
        return Report(total + pilot_steps, returns, scalars)

    def state_dict(self) -> dict[str, Any]:
        parts = {name: part.state_dict() for name, part in self._parts().items()}
        return parts | {"mean_length": self._mean_length}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
        self._mean_length = state["mean_length"]

    def _parts(self) -> dict[str, Any]:
        return {"optimizer": self._optimizer, "critic": self._critic, "search": self._search}

    def _batch_size(self) -> int:
        batches = round(self._config.batch_steps / (self._config.episodes * self._mean_length))
        return self._config.episodes * int(np.clip(batches, 1, _MOST_BATCHES))

    @torch.no_grad()
    def _play(self, seed: int, caps: Tensor) -> tuple[Played, Transitions, Tensor]:
        """This rank's episodes and steps, and all ranks' returns."""
        head_starts = (self._policy.cap.cpu() - caps).numpy()  # A lower cap is a head start.
        request = Request(
            len(caps), seed, shard=self._ranks.shard, record=True, head_starts=head_starts
        )
        played = self._sampler.play(request)
        assert played.steps is not None
        return played, played.steps.all(), self._ranks.joined(played.episodes.returns)

    def _calibrate(self) -> int:
        """Take the rewards' level and scale from one batch of the untrained policy."""
        policy, seed = self._policy, seed_for(self._config.seed, Purpose.PILOT)
        policy._standardizer.scale[-2] = (
            torch.inf
        )  # Hides the budget, whose scale is not known yet.
        played, steps, returns = self._play(seed, policy.cap.cpu().expand(self._config.episodes))
        first = played.episodes.returns.clone()  # An episode of one step has no later step to ask.
        second = steps.progress[:, 1] == 1
        first[steps.episodes[second.cpu()]] = steps.progress[second, 0]
        first, total = self._ranks.joined(first), self._ranks.total(len(steps.inputs))
        later = (returns - first).sum() / max(total - len(returns), 1)
        policy._drift.copy_(torch.stack([first.mean(), later]))
        self._mean_length = total / len(returns)
        self._search.start(returns)
        policy.cap.fill_(self._search.centre)
        caps = self._search.draw(len(returns), 0, np.random.default_rng(seed))
        progress = steps.progress.clone()
        progress[:, 0] += (self._search.centre - caps[played.indices][steps.episodes]).to(progress)
        self._rescale(policy._inputs(steps.inputs, progress))
        return total

    def _rescale(self, inputs: Tensor) -> None:
        batch = moments(inputs)
        self._ranks.sum_([batch])
        self._policy._standardizer.update(batch, _MEMORY)

    def _improve(
        self,
        steps: Transitions,
        inputs: Tensor,
        surplus: Tensor,
        progress: float,
        random: np.random.Generator,
    ) -> dict[str, float]:
        standardizer = self._policy._standardizer
        inputs = self._policy._standardized(inputs)
        states = self._critic.states(inputs, steps.masks)
        budgets = (self._policy._budget(steps.progress) - standardizer.shift[-2]).to(inputs)
        budgets /= standardizer.scale[-2]
        decay = trace_decay(self._mean_length)
        with torch.no_grad():
            values = self._critic(states, budgets)
            outcomes = self._critic.outcomes(surplus.to(inputs) / standardizer.scale[-2])
            advantages = generalized_advantages(
                values, outcomes, steps.episodes, steps.progress[:, 1], decay
            )
        targets, sums = values + advantages, moments(advantages[:, None])
        self._ranks.sum_([sums])
        count, mean, square = sums[0].item(), (sums[1] / sums[0]).item(), (sums[2] / sums[0]).item()
        spread = max(square - mean**2, 0) ** 0.5 + 1e-8
        advantages = (advantages - mean) / spread
        parts = int(np.clip(count // _MINIBATCH_STEPS, *_MINIBATCHES))
        # In long episodes a step's advantage is mostly noise, so a smaller bonus outweighs it.
        bonus = self._config.entropy * (1 - progress) ** 2 / self._mean_length**0.5
        for _ in range(_EPOCHS):
            order = torch.from_numpy(random.permutation(len(inputs)))
            for rows in order.tensor_split(parts):
                self._optimizer.zero_grad()
                entropy = torch.zeros(1)
                if len(rows):
                    masks = None if steps.masks is None else steps.masks[rows]
                    output = self._policy.actor(inputs[rows])
                    choice = self._sampler.envs.actions.distribution(output, len(rows), masks)
                    ratio = (choice.log_prob(steps.actions[rows]) - steps.log_probs[rows]).exp()
                    clipped = ratio.clamp(1 - _CLIP, 1 + _CLIP)
                    gain = torch.minimum(ratio * advantages[rows], clipped * advantages[rows])
                    error = (self._critic(states[rows], budgets[rows]) - targets[rows]) / spread
                    entropy = choice.entropy()
                    ((error.square() - gain - bonus * entropy).sum() * parts / count).backward()
                norm = self._descend()
        return {"update/gradient_norm": norm, "update/entropy": entropy.mean().item()}

    def _descend(self) -> float:
        self._ranks.sum_(gradients(self._optimizer))
        groups = self._optimizer.param_groups
        norms = [nn.utils.clip_grad_norm_(group["params"], _MAX_GRADIENT) for group in groups]
        if not (norms[0] + norms[1]).isfinite():
            raise FloatingPointError("the gradient is not finite")
        self._optimizer.step()
        return norms[0].item()
