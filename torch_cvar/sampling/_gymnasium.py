"""Playing episodes of any Gymnasium environment with any policy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_cvar.interface import Environments, Outcome
from torch_cvar.policies import LinearSoftmaxPolicy
from torch_cvar.risk import Warner, widest
from torch_cvar.sampling._autograd import evaluating, from_replay, from_scores, like_policy
from torch_cvar.sampling._episodes import Episodes
from torch_cvar.sampling._request import Played, Request, derived_seed, on_device, share
from torch_cvar.sampling._steps import Steps, Transitions
from torch_cvar.sampling._tilts import TiltReports

DEFAULT_MAX_STEPS = 1000


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's random numbers inside the block, and leave the caller's as they were."""
    if device.type == "cpu":
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            yield
    else:
        devices = range(torch.get_device_module(device).device_count())
        with torch.random.fork_rng(devices, device_type=device.type):
            torch.manual_seed(seed)
            yield


class _Batch:
    """The running totals of one request's episodes."""

    def __init__(self, request: Request, indices: np.ndarray, steps: Steps | None) -> None:
        self.request, self.steps = request, steps
        self.returns, self.log_probs, self.head_starts = np.zeros((3, len(indices)))
        self.lengths = np.zeros(len(indices), dtype=np.int64)
        self.reports = TiltReports(len(indices), request.tilt)
        if request.head_starts is not None:
            self.head_starts = request.head_starts[indices]


class GymnasiumPlayer:
    """Plays in blocks. A block depends on the seed and its own number, whichever rank plays it."""

    def __init__(self, envs: Environments, policy: nn.Module, max_steps: int | None) -> None:
        self._envs, self._policy = envs, policy
        self._unlimited = max_steps is None and envs.time_limit() is None
        self.max_steps = DEFAULT_MAX_STEPS if self._unlimited else max_steps
        self._warn = Warner()

    def play(self, request: Request) -> Played:
        size, like = self._envs.block_size(request.count), like_policy(self._policy)
        blocks = share(-(-request.count // size), request.shard)
        indices = np.arange(blocks.start * size, min(blocks.stop * size, request.count))
        steps = Steps(like.dtype) if request.record or torch.is_grad_enabled() else None
        batch = _Batch(request, indices, steps)
        with torch.no_grad(), evaluating(self._policy):
            for block in blocks:
                seed, first = derived_seed(request.seed, block), (block - blocks.start) * size
                with seeded(seed, like.device):
                    self._play_block(batch, first, size, seed)
        if not np.isfinite(batch.returns).all():
            raise FloatingPointError("the environment gave a reward that is NaN or infinite")
        log_ratio = self._envs.method("log_ratio")
        return Played(
            self._episodes(batch, like),
            indices,
            steps,
            lambda wanted: batch.reports.log_weights_of(wanted, log_ratio),
        )

    def _play_block(self, batch: _Batch, first: int, size: int, seed: int) -> None:
        pool, live = self._envs.pool(size), np.arange(min(size, len(batch.returns) - first))
        outcome = pool.reset(len(live), seed % 2**31, batch.reports.reset_options())
        batch.reports.add(first + live, outcome.report, required=False)
        step = 0
        while len(live):
            if step == self.max_steps:
                self._note_cut()
                break
            rows = first + live
            outcome = pool.step(live, self._act(batch, rows, outcome, step))
            step += 1
            batch.returns[rows] += outcome.rewards
            batch.lengths[rows] = step
            batch.reports.add(rows, outcome.report, required=True)
            if outcome.ended.any():
                going = ~outcome.ended
                masks = None if outcome.masks is None else outcome.masks[going]
                live, outcome = (
                    live[going],
                    outcome._replace(inputs=outcome.inputs[going], masks=masks),
                )

    def _act(self, batch: _Batch, rows: np.ndarray, outcome: Outcome, step: int) -> np.ndarray:
        like, actions = like_policy(self._policy), self._envs.actions
        inputs = torch.from_numpy(outcome.inputs).to(like)
        masks = None if outcome.masks is None else torch.from_numpy(outcome.masks).to(like.device)
        so_far = batch.returns[rows] + batch.head_starts[rows]
        progress = on_device(np.stack([so_far, np.full_like(so_far, step)], 1), like)
        distribution = actions.of(self._policy, inputs, progress, masks)
        chosen = distribution.mode if batch.request.greedy else distribution.sample()
        log_probs = distribution.log_prob(chosen)
        actions.check(log_probs, masks)
        batch.log_probs[rows] += log_probs.cpu().double().numpy()
        if batch.steps is not None:
            episodes = torch.from_numpy(rows)
            batch.steps.add(Transitions(inputs, progress, masks, chosen, log_probs, episodes))
        return actions.for_env(chosen)

    def _note_cut(self) -> None:
        if self._unlimited:
            self._warn(
                f"The environment declares no time limit, so episodes are cut at {self.max_steps} "
                "steps, and count with their return so far. Set max_steps to choose the limit."
            )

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
        return Episodes(on_device(batch.returns, like), lengths, log_probs, log_weights, scores)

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
