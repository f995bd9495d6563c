"""Playing whole Tetris games in the compiled kernel. The game names `player_for` as its hook."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn

from cvar_envs import tetris
from cvar_envs.tetris import PIECES, TetrisEnv, TetrisRules
from torch_cvar.environments import Environments, count_steps, named_values
from torch_cvar.policies import LinearSoftmaxPolicy, MLPSoftmaxPolicy, has_hooks, on_device
from torch_cvar.rollouts._autograd import from_scores, recomputed
from torch_cvar.rollouts._episodes import Episodes
from torch_cvar.rollouts._gymnasium import GymnasiumPlayer
from torch_cvar.rollouts._request import PlayedBatch, Player, Request, TracedStep, share


def _numbers(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _hidden_layer(policy: Any) -> np.ndarray | None:
    """The kernel's layout of an MLP, with the standardisation folded into its first layer."""
    if type(policy) is LinearSoftmaxPolicy:
        return None
    scaling, (first, _, head) = policy.parts()
    weights = _numbers(first.weight) / _numbers(scaling.scale)
    bias = _numbers(first.bias) - weights @ _numbers(scaling.shift)
    return np.vstack([weights.T, bias, _numbers(head.weight)])


def player_for(
    envs: Environments, policy: nn.Module, threads: int, max_steps: int | None, compiled: bool
) -> Player:
    # Exact types: a subclass may play otherwise, and so may a hook.
    shallow = type(policy) is MLPSoftmaxPolicy and len(policy.parts()[1]) == 3
    fits = (shallow or type(policy) is LinearSoftmaxPolicy) and not has_hooks(policy)
    if not (compiled and fits and (env := envs.bare())):
        return _StepByStep(envs, policy, max_steps)
    limit = min(env.rules.max_steps, max_steps or env.rules.max_steps)
    rules = dataclasses.replace(env.rules, max_steps=limit)
    return TetrisPlayer(rules, policy, threads, limit < env.rules.max_steps)


class _StepByStep(GymnasiumPlayer):
    def play(self, request: Request) -> PlayedBatch:
        if request.tilt is not None and not self._envs.conditions:
            raise ValueError(
                "Tetris is tilted only in the compiled kernel, which needs an unwrapped game and a "
                "LinearSoftmaxPolicy or an MLPSoftmaxPolicy with one hidden layer"
            )
        return super().play(request)


class TetrisPlayer:
    """Keeps nothing per step: a game is played again from its seed when its steps are needed."""

    compiled = True

    def __init__(self, rules: TetrisRules, policy: Any, threads: int, cuts: bool) -> None:
        """`cuts` says that the rules' limit is ours, and shorter than the game's own."""
        self.rules, self._policy, self._threads, self._cuts = rules, policy, threads, cuts

    def play(self, request: Request) -> PlayedBatch:
        player, theta = self._kernel(request), self._policy.theta
        games = np.array(share(request.count, request.shard), dtype=np.int64)
        totals = player.play(games, self._threads, request.on_episodes)
        count_steps(int(totals.lengths.sum()))
        log_probs, scores = torch.from_numpy(totals.log_probs), None
        if type(self._policy) is LinearSoftmaxPolicy:
            scores = on_device(totals.scores, theta)
            log_probs = from_scores(log_probs, theta, scores)
        else:
            log_probs = recomputed(log_probs, self._policy, partial(self._recompute, player, games))
        episodes = Episodes(
            on_device(totals.returns, theta),
            torch.from_numpy(totals.lengths).to(theta.device),
            log_probs,
            None if request.tilt is None else on_device(totals.log_weights, theta),
            scores,
            torch.from_numpy(self._cuts & (totals.lengths == self.rules.max_steps)).to(
                theta.device
            ),
        )
        no_draws = np.zeros((len(games), 0))
        return PlayedBatch(
            episodes, None, lambda at: _log_weights_of(player, games[at.numpy()]), no_draws
        )

    def trace(self, request: Request, position: int) -> list[TracedStep]:
        with TetrisEnv(**dataclasses.asdict(self.rules)) as env:
            moves = list(filter(None, self._moves(request, position, env)))
        return [
            TracedStep(
                {"observation.piece": int(seen["piece"])}
                | named_values("observation.board", seen["board"]),
                {"action": action},
                reward,
                {},
            )
            for seen, action, reward in moves
        ]

    def rewards(self, request: Request, position: int) -> list[np.ndarray]:
        with TetrisEnv(**dataclasses.asdict(self.rules)) as env:
            rewards = [move[2] for move in self._moves(request, position, env) if move]
        return [np.array(rewards)]

    def act_out(self, request: Request, position: int, env: gym.Env[Any, Any]) -> Iterator[None]:
        return (None for _ in self._moves(request, position, env))

    def some_inputs(self, request: Request) -> tuple[Tensor, int]:
        traces = list(map(self._kernel(request).trace, range(request.count)))
        rows = torch.from_numpy(np.vstack([trace.features for trace in traces]))
        return rows, sum(len(trace.actions) for trace in traces)

    def _kernel(self, request: Request) -> tetris.Player:
        if np.ndim(request.tilt):
            raise ValueError(f"Tetris takes one number as its tilt, got {request.tilt}")
        return tetris.Player(
            self.rules,
            _numbers(self._policy.theta),
            _hidden_layer(self._policy),
            seed=request.seed,
            greedy=request.greedy,
            tilt=request.tilt or None,
        )

    def _moves(self, request: Request, game: int, env: Any) -> Iterator[Any]:
        """Put `env` through one of the kernel's games, and pause at each state.

        It gives None at the first, and then the (observation, action, reward) that led there.
        """
        trace = self._kernel(request).trace(game)
        observation = env.reset(options={"piece": trace.pieces[0]})[0]
        yield None
        # A truncated game drew no piece after its last move.
        for action, piece in zip(trace.actions.tolist(), [*trace.pieces[1:], 0], strict=False):
            after, reward, *_ = env.step(action)
            following = env.reset(options={"board": after["board"], "piece": piece})[0]
            yield observation, action, reward
            observation = following

    def _recompute(
        self, player: tetris.Player, games: np.ndarray, wanted: Tensor
    ) -> Iterator[tuple[Tensor, Tensor]]:
        for position in wanted.nonzero():
            trace = player.trace(games[int(position)])
            scored = self._policy(torch.from_numpy(trace.features).to(self._policy.theta.device))
            counts = torch.from_numpy(trace.counts).to(scored.device)
            legal = torch.arange(int(counts.max()), device=scored.device) < counts[:, None]
            logits = scored.new_full(legal.shape, -torch.inf).masked_scatter(legal, scored)
            picks = torch.from_numpy(trace.picks).to(scored.device)
            yield logits.log_softmax(1).gather(1, picks[:, None]).sum(0), position


def _log_weights_of(player: tetris.Player, games: np.ndarray) -> Callable[[Tensor], Tensor]:
    gaps = []  # At each draw, every piece's value less that of the piece drawn.
    for game in games:
        trace = player.trace(game, values=True)
        all_gaps = trace.values - np.take_along_axis(trace.values, trace.pieces[:, None], 1)
        gaps.append(all_gaps[all_gaps.any(1)])  # The other draws have a ratio of 1 at any tilt.
    owners = torch.repeat_interleave(torch.tensor([len(part) for part in gaps]))
    values, zeros = torch.from_numpy(np.vstack(gaps)), torch.zeros(len(games), dtype=torch.float64)
    uniform = math.log(len(PIECES))
    return lambda tilt: zeros.index_add(0, owners, (-tilt * values).logsumexp(1) - uniform)
