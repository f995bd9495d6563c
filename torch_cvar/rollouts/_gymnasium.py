"""Playing whole episodes of any Gymnasium environment with any policy.

Which episodes count is settled before they start, so there is no bias toward short ones.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from numbers import Number
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn

from torch_cvar._errors import CannotRender, EnvError
from torch_cvar.environments import (
    Environments,
    SingleEnvsReader,
    derived_seed,
    named_values,
    seeded,
    timetable_options,
)
from torch_cvar.policies import (
    ActionNoise,
    Actor,
    EpisodeNoise,
    LinearSoftmaxPolicy,
    MLPSoftmaxPolicy,
    distribution_of,
    evaluating,
    like_policy,
    memory_of,
    on_device,
)
from torch_cvar.policies.kernels import one_thread
from torch_cvar.policies.outside import OutsidePolicy, plays_alone
from torch_cvar.risk import widest
from torch_cvar.rollouts._autograd import from_scores, recomputed
from torch_cvar.rollouts._collector import Act, Step, collect, copies_of
from torch_cvar.rollouts._copies import SEEDS, Copies
from torch_cvar.rollouts._cuts import Cuts
from torch_cvar.rollouts._episodes import Episodes
from torch_cvar.rollouts._fingerprints import despite_rounding, extended
from torch_cvar.rollouts._independence import copies_move_together
from torch_cvar.rollouts._request import PlayedBatch, Request, TracedStep, share
from torch_cvar.rollouts._single_copies import SingleCopies
from torch_cvar.rollouts._steps import Steps, Transitions
from torch_cvar.rollouts._vector_copies import VectorCopies
from torch_cvar.rollouts._weights import Weights, log_weights_of, tilt_options


def block_seeds(request: Request, block: int, size: int) -> tuple[int, int]:
    """The seed of a block's global generators, and that of its first episode's `reset`."""
    seed = derived_seed(request.seed, block)
    if request.seeded_by_block:
        return seed, seed % SEEDS
    return seed, derived_seed(request.seed, 0) % SEEDS + block * size


class _Batch:
    """The totals of one request's episodes."""

    def __init__(
        self, request: Request, count: int, steps: Steps | None, envs: Environments
    ) -> None:
        self.request, self.steps = request, steps
        self.returns, self.log_probs, self.log_weights = np.zeros((3, count))
        self.lengths, self.cut = np.zeros(count, dtype=np.int64), np.zeros(count, dtype=bool)
        self.draws = np.zeros((count, envs.conditions.size if envs.conditions else 0))
        self.costs = np.zeros((count, len(envs.costs)))
        # Only an evaluation counts its distinct episodes, and scenarios already tell them apart.
        counted = request.only_returns and request.positions is None
        self.fingerprints = np.zeros(count, np.uint64) if counted else None
        self.starts = np.zeros(count, np.uint64)  # The fingerprints of the first observations.
        self.step_draws: list[tuple[int, np.ndarray]] = []

    def add_step(self, first: int, step: Step) -> None:
        """`first` is the row of the block's first episode."""
        inputs, decision, outcome = step
        rows = first + inputs.copies
        if (known := self.fingerprints) is not None:
            if not known[rows].any():
                self.starts[rows] = extended(known[rows], inputs.encoded)
            known[rows] = extended(known[rows], inputs.encoded, outcome.rewards)
            if outcome.costs is not None:
                known[rows] = extended(known[rows], outcome.costs)
        if decision.tensors:
            self.log_probs[rows] += decision.log_probs
            if self.steps is not None:
                self.steps.add(Transitions._make([*decision.tensors, torch.from_numpy(rows)]))
        if np.count_nonzero(ended := outcome.ended):
            last, rows = step.finished(), rows[ended]
            self.returns[rows], self.lengths[rows] = last.returns, last.steps
            self.cut[rows], self.costs[rows] = outcome.cut[ended], last.costs

    def add_episode(self, row: int, total: float, length: int, cut: bool, fingerprint: int) -> None:
        self.returns[row], self.lengths[row], self.cut[row] = total, length, cut
        if self.fingerprints is not None:
            self.fingerprints[row] = fingerprint

    def add_weights(self, first: int, weights: Weights) -> None:
        rows = slice(first, first + len(weights.logs))
        self.log_weights[rows], self.draws[rows] = weights.logs, weights.draws
        self.step_draws += [(first + copy, draw) for copy, draw in weights.step_draws or ()]


class GymnasiumPlayer:
    """Plays in blocks. A block depends on the seed and its own number, whichever rank plays it."""

    compiled = False

    def __init__(self, envs: Environments, policy: nn.Module, max_steps: int | None) -> None:
        self._envs, self._policy, self._cuts = envs, policy, Cuts(envs, max_steps)
        self._outside = policy if isinstance(policy, OutsidePolicy) else None
        self._episodes_asked = 0
        if self._outside is not None:
            self._outside.check_fit(envs)

    def play(self, request: Request) -> PlayedBatch:
        envs, like = self._envs, like_policy(self._policy)
        if not (plays_alone(self._policy) or request.watch):
            self._episodes_asked += request.count
            envs.check_copies(self._episodes_asked, request.shard[1])
        size = self._block_size(request)
        blocks = share(-(-request.count // size), request.shard)
        indices = np.arange(blocks.start * size, min(blocks.stop * size, request.count))
        steps = Steps(like.dtype) if request.record or torch.is_grad_enabled() else None
        batch = _Batch(request, len(indices), steps, envs)
        quick = request.only_returns and not request.seeded_by_block and steps is None
        actor = (Actor.fastest if quick else Actor)(self._policy, envs.actions)
        with (
            torch.no_grad(),
            evaluating(self._policy, *getattr(self._outside, "user_modules", ())),
            one_thread if actor.kernel else nullcontext(),
        ):
            for first, block in zip(range(0, len(indices), size), blocks, strict=True):
                of_globals, seed = block_seeds(request, block, size)
                with seeded(of_globals, like.device):
                    copies = self._copies(request, size, len(indices) - first, seed, block * size)
                    act = self._act(request, actor, indices[first : first + size])
                    self._play_block(batch, first, copies, request.amend(act))
        if request.positions is None and copies_move_together(batch.returns, size):
            raise EnvError(
                "copies of the environment draw the same random numbers, so their episodes are not "
                "independent, and the tail would be wrong. Draw everything that varies from "
                "self.np_random, after super().reset(seed=seed), or play one copy with num_envs=1"
            )
        of_tilt = partial(log_weights_of, batch.step_draws, envs.method("log_ratio"))
        episodes, fingerprints = self._episodes(batch, like), batch.fingerprints
        if fingerprints is not None and batch.starts.any():
            fingerprints = despite_rounding(fingerprints, batch.starts, batch.returns)
        return PlayedBatch(episodes, steps, of_tilt, batch.draws, fingerprints)

    def recorded(self, request: Request) -> Transitions:
        """Every step of these episodes."""
        steps = self.play(request._replace(record=True)).steps
        assert steps is not None
        return steps.all()

    def some_inputs(self, request: Request) -> tuple[Tensor, int]:
        steps = self.recorded(request)
        masked = isinstance(self._policy, MLPSoftmaxPolicy) and steps.masks is not None
        return steps.inputs[steps.masks] if masked else steps.inputs, len(steps.inputs)

    def trace(self, request: Request, position: int) -> list[TracedStep]:
        return [
            TracedStep(self._envs.encoder.named(encoded), named_values("action", action), *rest)
            for encoded, action, *rest in self._moves(request, position)
        ]

    def rewards(self, request: Request, position: int) -> list[np.ndarray]:
        rows: list[np.ndarray] = []

        def watch(step: Step) -> None:
            rows.append(np.zeros(len(rows[0]) if rows else len(step.inputs.copies)))
            rows[-1][step.inputs.copies] = step.outcome.rewards

        self._watch_block(request, position, watch)
        return list(np.array(rows).T)

    def act_out(self, request: Request, position: int, env: gym.Env[Any, Any]) -> Iterator[None]:
        moves, size = self._moves(request, position), self._block_size(request)
        seed = block_seeds(request, position // size, size)[1] + position % size
        timetable = timetable_options(request.positions, request.count, seed - position)
        env.reset(seed=seed, options=tilt_options(request.tilt) | timetable or None)
        for encoded, action, reward, _ in moves:
            inner: Any = env.unwrapped
            # Classic control's vector environments draw other starts than its single ones.
            if self._envs.native and np.shape(getattr(inner, "state", ())) == encoded.shape:
                inner.state = encoded.astype(np.float64)
            yield None
            if not np.isclose(float(env.step(action)[1]), reward):
                raise CannotRender("a single copy of it does not repeat the episode from its seed")
        yield None

    def _block_size(self, request: Request) -> int:
        """How many episodes run at once."""
        return 1 if plays_alone(self._policy) else self._envs.block_size(request.count)

    def _copies(self, request: Request, size: int, left: int, seed: int, number: int) -> Copies:
        """`seed` and `number` are those of the block's first episode."""
        envs, reader, count, weights = self._envs, self._envs.reader(size), min(size, left), None
        if request.tilt is not None or envs.conditions:
            weights = Weights(count, request.tilt, envs.conditions)
            # Only samples of the true dynamics serve to fit a tilt.
            weights.step_draws = None if np.any(request.tilt) else []
        memory = memory_of(self._policy) or request.memory
        copies = copies_of(
            reader, count, seed, self._cuts.step, weights, envs.costs, once=True, memory=memory
        )
        if isinstance(reader, SingleEnvsReader) and not request.seeded_by_block:
            copies.generators = envs.generators  # So that no copy affects another.
        if isinstance(copies, VectorCopies):  # In a native one, they are only longer arrays.
            copies.idle_copies_count = not envs.native
        copies.timetable = timetable_options(request.positions, request.count, seed - number)
        copies.restart()
        return copies

    def _act(self, request: Request, actor: Actor, numbers: np.ndarray) -> Act:
        """For a block, whose episodes have these numbers."""
        noise: ActionNoise = EpisodeNoise(request.seed, numbers)
        if (outside := self._outside) is not None:
            outside.begin_episode()
            return lambda inputs: outside.decide(inputs, noise, request.greedy, self._envs)
        if request.seeded_by_block:
            noise = ActionNoise()
        return partial(actor.act, noise=None if request.greedy else noise)

    def _play_block(self, batch: _Batch, first: int, copies: Copies, act: Act) -> None:
        watch, on_episodes = batch.request.watch, batch.request.on_episodes
        function = self._outside is not None and self._outside.as_function(self._envs)
        if function and isinstance(copies, SingleCopies) and not (watch or self._envs.costs):
            batch.add_episode(first, *copies.play_alone(function))
            if on_episodes:
                on_episodes(first + 1)
        else:
            for step in collect(copies, act):
                batch.add_step(first, step)
                if watch:
                    watch(step)
                if on_episodes:
                    on_episodes(first + copies.count - len(copies.live))
        if (cut := batch.cut[first : first + copies.count]).any():
            self._cuts.reached()
            cut &= self._cuts.ours
        if copies.weights:
            batch.add_weights(first, copies.weights)

    def _watch_block(self, request: Request, position: int, watch: Callable[[Step], None]) -> None:
        """Play the block that holds an episode, as the whole batch would."""
        size = self._block_size(request)
        shard = position // size, -(-request.count // size)
        with torch.no_grad():
            self.play(request._replace(shard=shard, watch=watch))

    def _moves(self, request: Request, position: int) -> list[tuple[Any, ...]]:
        """The encoded observation, the action, the reward and the info of each step."""
        copy, moves = position % self._block_size(request), []

        def watch(step: Step) -> None:
            inputs, decision, outcome = step
            for at in np.flatnonzero(inputs.copies == copy).tolist():
                action = self._envs.actions.for_singles(decision.actions[at : at + 1])[0]
                info = _plain_values(outcome.info(at))
                moves.append((inputs.encoded[at], action, outcome.rewards[at], info))

        self._watch_block(request, position, watch)
        return moves

    def _episodes(self, batch: _Batch, like: Tensor) -> Episodes:
        log_probs, scores = torch.from_numpy(batch.log_probs), None
        if batch.steps is None or not torch.is_grad_enabled():
            log_probs = log_probs.to(like)
        elif type(self._policy) is LinearSoftmaxPolicy:
            scores = _linear_scores(self._policy, batch.steps, len(log_probs))
            log_probs = from_scores(log_probs, self._policy.theta, scores)
        else:
            log_probs = recomputed(log_probs, self._policy, partial(self._recompute, batch.steps))
        log_weights = None if batch.request.tilt is None else on_device(batch.log_weights, like)
        lengths = torch.from_numpy(batch.lengths).to(like.device)
        returns, cut = on_device(batch.returns, like), torch.from_numpy(batch.cut).to(like.device)
        values = None
        if conditions := self._envs.conditions:
            drawn = conditions.values(batch.draws)
            values = {name: torch.from_numpy(each) for name, each in drawn.items()}
        columns = zip(self._envs.costs.names, batch.costs.T, strict=True)
        costs = {name: on_device(column.copy(), like) for name, column in columns}
        return Episodes(
            returns, lengths, log_probs, log_weights, scores, cut, values, costs or None
        )

    def _recompute(self, steps: Steps, wanted: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for part in steps.batches(wanted):
            distribution = distribution_of(self._policy, self._envs.actions, *part[:3])
            yield distribution.log_prob(part.actions), part.episodes


@torch.no_grad()
def _linear_scores(policy: Any, steps: Steps, count: int) -> Tensor:
    scores = widest(policy.theta.new_zeros(count, policy.num_features))
    for part in steps.batches():
        surprise = -policy(part.inputs, part.masks).softmax(1)
        surprise.scatter_add_(1, part.actions, torch.ones_like(surprise))
        gaps = torch.einsum("sa,saf->sf", surprise, part.inputs)
        scores.index_add_(0, part.episodes.to(scores.device), gaps.to(scores))
    return scores


def _plain_values(info: dict[str, Any]) -> dict[str, Any]:
    """Its numbers and texts. The environment may go on to change the info itself."""
    arrays = np.generic | np.ndarray | Tensor
    unwrapped = {
        name: value.item() if isinstance(value, arrays) and math.prod(value.shape) == 1 else value
        for name, value in info.items()
    }
    return {name: value for name, value in unwrapped.items() if isinstance(value, Number | str)}
