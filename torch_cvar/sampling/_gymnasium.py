"""Playing episodes of any Gymnasium environment with any policy."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_cvar.compiled import one_thread
from torch_cvar.importance import TiltReports, tilt_options
from torch_cvar.interface import (
    EnvError,
    Environments,
    Outcome,
    SinglePool,
    as_array,
    check_finite,
    seeded,
)
from torch_cvar.policies import LinearSoftmaxPolicy
from torch_cvar.risk import widest
from torch_cvar.sampling._acting import compiled_acting
from torch_cvar.sampling._autograd import (
    as_inputs,
    evaluating,
    from_replay,
    from_scores,
    like_policy,
    on_device,
)
from torch_cvar.sampling._cuts import Cuts
from torch_cvar.sampling._episodes import Episodes
from torch_cvar.sampling._independence import copies_move_together
from torch_cvar.sampling._outside import OutsidePolicy, Situation
from torch_cvar.sampling._request import Played, Request, share
from torch_cvar.sampling._seeds import ActionNoise, block_seeds
from torch_cvar.sampling._steps import Steps, Transitions


class _Batch:
    """The running totals of one request's episodes."""

    def __init__(
        self, request: Request, indices: np.ndarray, steps: Steps | None, envs: Environments
    ) -> None:
        self.request, self.steps = request, steps
        self.returns, self.log_probs = np.zeros((2, len(indices)))
        self.lengths = np.zeros(len(indices), dtype=np.int64)
        self.cut = np.zeros(len(indices), dtype=bool)
        self.reports = TiltReports(len(indices), request.tilt, envs.conditions)
        self.noise = ActionNoise(request.seed, indices, envs.actions.width)


class GymnasiumPlayer:
    """Plays in blocks. A block depends on the seed and its own number, whichever rank plays it."""

    def __init__(self, envs: Environments, policy: nn.Module, max_steps: int | None) -> None:
        self._envs, self._policy = envs, policy
        self.cuts = Cuts(envs, max_steps)
        self._outside = policy if isinstance(policy, OutsidePolicy) else None
        self._episodes_asked = 0
        if self._outside is not None:
            self._outside.check_fit(envs)

    @property
    def _one_at_a_time(self) -> bool:
        return self._outside is not None and self._outside.one_at_a_time

    def block_size(self, episodes: int) -> int:
        """How many run at once."""
        return 1 if self._one_at_a_time else self._envs.block_size(episodes)

    def play(self, request: Request) -> Played:
        if not (self._one_at_a_time or request.watch):
            self._episodes_asked += request.count
            self._envs.check_copies(self._episodes_asked, request.shard[1])
        size, like = self.block_size(request.count), like_policy(self._policy)
        blocks = share(-(-request.count // size), request.shard)
        indices = np.arange(blocks.start * size, min(blocks.stop * size, request.count))
        steps = Steps(like.dtype) if request.record or torch.is_grad_enabled() else None
        batch = _Batch(request, indices, steps, self._envs)
        quick = request.only_returns and not request.seeded_by_block and steps is None
        self._compiled = compiled_acting(self._policy, self._envs.actions) if quick else None
        with (
            torch.no_grad(),
            evaluating(self._policy, *getattr(self._outside, "user_modules", ())),
            one_thread if self._compiled else nullcontext(),
        ):
            for block in blocks:
                of_globals, of_episodes = block_seeds(request, block, size)
                with seeded(of_globals, like.device):
                    self._play_block(batch, (block - blocks.start) * size, size, of_episodes)
        if copies_move_together(batch.returns, size):
            raise EnvError(
                "copies of the environment draw the same random numbers, so their episodes are not "
                "independent, and the tail would be wrong. Draw everything that varies from "
                "self.np_random, after super().reset(seed=seed), or play one copy with num_envs=1"
            )
        log_ratio = self._envs.method("log_ratio")
        return Played(
            self._episodes(batch, like),
            indices,
            steps,
            lambda wanted: batch.reports.log_weights_of(wanted, log_ratio),
            batch.reports.starts,
        )

    def _play_block(self, batch: _Batch, first: int, size: int, seed: int) -> None:
        pool = self._envs.pool(size, seeds_steps=not batch.request.seeded_by_block)
        live = np.arange(min(size, len(batch.returns) - first))
        outcome = pool.reset(len(live), seed, tilt_options(batch.request.tilt))
        batch.reports.begin(first + live, outcome.info)
        step, started = 0, len(live)
        act: Callable[..., Any] = self._act_compiled if self._compiled else self._act
        if self._outside is not None:
            self._outside.begin_episode()
            act, function = partial(self._act_outside, first), self._outside.as_function(self._envs)
            if function and isinstance(pool, SinglePool) and not batch.request.watch:
                self._play_alone(batch, first, pool, function, outcome)
                return
        while len(live):
            if step == self.cuts.step:
                self._cut(batch, first + live)
                break
            rows = first + live
            actions = act(batch, rows, outcome, step)
            inputs, outcome = outcome.inputs, pool.step(live, actions)
            if batch.request.watch:
                batch.request.watch(live, inputs, actions, outcome)
            step += 1
            batch.returns[rows] += outcome.rewards
            batch.lengths[rows] = step
            batch.reports.add(rows, outcome.info, required=True)
            live = live[~outcome.ended]
            if batch.request.progress:
                batch.request.progress(first + started - len(live))

    def _play_alone(
        self, batch: _Batch, row: int, pool: SinglePool, act: Callable[[Any], Any], start: Outcome
    ) -> None:
        outcome = pool.play_alone(act, self.cuts.step, start.observations()[0])
        batch.returns[row], batch.lengths[row], ended = outcome
        if not ended:
            self._cut(batch, row)
        if batch.request.progress:
            batch.request.progress(row + 1)

    def _cut(self, batch: _Batch, rows: Any) -> None:
        self.cuts.reached()
        batch.cut[rows] = self.cuts.ours

    def _act_outside(
        self, first: int, batch: _Batch, rows: np.ndarray, outcome: Outcome, step: int
    ) -> Any:
        assert self._outside is not None
        check_finite(outcome.inputs)
        progress = np.c_[batch.returns[rows], np.full(len(rows), step)]
        seen = outcome.observations, outcome.inputs, outcome.masks, progress
        uniforms = partial(batch.noise.uniforms, rows, step)
        situation = Situation(*seen, uniforms, batch.request.greedy, rows - first)
        return self._outside.act(situation, self._envs)

    def _act_compiled(self, batch: _Batch, rows: np.ndarray, outcome: Outcome, step: int) -> Any:
        assert self._compiled is not None
        (scaling, actor), progress = self._compiled, np.full((len(rows), 2), float(step))
        progress[:, 0] = batch.returns[rows]
        noise = None if batch.request.greedy else batch.noise.uniforms(rows, step)
        if noise is not None and not self._envs.actions.sizes:
            noise = torch.special.ndtri(torch.from_numpy(noise)).numpy()
        actions, log_probs = actor.act(scaling(outcome.inputs, progress), outcome.masks, noise)
        self._envs.actions.check(log_probs, outcome.inputs, outcome.masks)
        return actions

    def _act(self, batch: _Batch, rows: np.ndarray, outcome: Outcome, step: int) -> np.ndarray:
        like, actions = like_policy(self._policy), self._envs.actions
        inputs = as_inputs(outcome.inputs, self._policy)
        masks = None if outcome.masks is None else torch.from_numpy(outcome.masks).to(like.device)
        so_far = batch.returns[rows]
        progress = on_device(np.stack([so_far, np.full_like(so_far, step)], 1), like)
        distribution = actions.of(self._policy, inputs, progress, masks)
        if batch.request.greedy:
            chosen = distribution.mode
        elif batch.request.seeded_by_block:
            chosen = distribution.sample()
        else:
            chosen = distribution.sample(torch.from_numpy(batch.noise.uniforms(rows, step)))
        log_probs = distribution.log_prob(chosen)
        numbers = log_probs.cpu().double().numpy()
        actions.check(numbers, outcome.inputs, outcome.masks)
        batch.log_probs[rows] += numbers
        if batch.steps is not None:
            episodes = torch.from_numpy(rows)
            batch.steps.add(Transitions(inputs, progress, masks, chosen, log_probs, episodes))
        return as_array(chosen)

    def _episodes(self, batch: _Batch, like: Tensor) -> Episodes:
        log_probs, scores = torch.from_numpy(batch.log_probs), None
        if batch.steps is None or not torch.is_grad_enabled():
            log_probs = log_probs.to(like)
        elif type(self._policy) is LinearSoftmaxPolicy:
            scores = _linear_scores(self._policy, batch.steps, len(log_probs))
            log_probs = from_scores(log_probs, self._policy.theta, scores)
        else:
            log_probs = from_replay(log_probs, self._policy, self._replay(batch.steps))
        log_weights = (
            None if batch.request.tilt is None else on_device(batch.reports.log_weights, like)
        )
        lengths = torch.from_numpy(batch.lengths).to(like.device)
        returns, cut = on_device(batch.returns, like), torch.from_numpy(batch.cut).to(like.device)
        values = None
        if conditions := self._envs.conditions:
            drawn = conditions.values(batch.reports.starts)
            values = {name: torch.from_numpy(each) for name, each in drawn.items()}
        return Episodes(returns, lengths, log_probs, log_weights, scores, cut, values)

    def _replay(self, steps: Steps) -> Callable[[Tensor], Iterator[tuple[Tensor, Tensor]]]:
        def replay(wanted: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
            for part in steps.batches(wanted):
                distribution = self._envs.actions.of(self._policy, *part[:3])
                yield distribution.log_prob(part.actions), part.episodes

        return replay


@torch.no_grad()
def _linear_scores(policy: Any, steps: Steps, count: int) -> Tensor:
    scores = widest(policy.theta.new_zeros(count, policy.num_features))
    for part in steps.batches():
        surprise = -policy(part.inputs, part.masks).softmax(1)
        surprise.scatter_add_(1, part.actions, torch.ones_like(surprise))
        gaps = torch.einsum("sa,saf->sf", surprise, part.inputs)
        scores.index_add_(0, part.episodes.to(scores.device), gaps.to(scores))
    return scores
