"""Playing whole Tetris games in the compiled kernel."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cvar_envs.tetris import PIECES, Player, TetrisEnv, TetrisRules, TetrisVectorEnv
from torch_cvar.policies import LinearSoftmaxPolicy, MLPSoftmaxPolicy
from torch_cvar.sampling._acting import has_hooks
from torch_cvar.sampling._autograd import from_replay, from_scores, on_device
from torch_cvar.sampling._episodes import Episodes
from torch_cvar.sampling._request import Played, Request, share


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


class TetrisPlayer:
    """Keeps nothing per step: a game is played again from its seed when its steps are needed."""

    def __init__(self, rules: TetrisRules, policy: Any, threads: int, cuts: bool) -> None:
        """`cuts` says that the rules' limit is ours, and shorter than the game's own."""
        self.rules, self._policy, self._threads, self._cuts = rules, policy, threads, cuts

    @classmethod
    def if_it_fits(
        cls, env: Any, policy: nn.Module, threads: int, max_steps: int | None
    ) -> "TetrisPlayer | None":
        # Exact types: a subclass may play otherwise, and so may a hook.
        shallow = type(policy) is MLPSoftmaxPolicy and len(policy.parts()[1]) == 3
        if type(env) not in (TetrisEnv, TetrisVectorEnv):
            return None
        if has_hooks(policy) or not (shallow or type(policy) is LinearSoftmaxPolicy):
            return None
        limit = min(env.rules.max_steps, max_steps or env.rules.max_steps)
        rules = dataclasses.replace(env.rules, max_steps=limit)
        return cls(rules, policy, threads, limit < env.rules.max_steps)

    def single_env(self) -> TetrisEnv:
        return TetrisEnv(**dataclasses.asdict(self.rules))

    def kernel(self, request: Request) -> Player:
        if np.ndim(request.tilt):
            raise ValueError(f"Tetris takes one number as its tilt, got {request.tilt}")
        return Player(
            self.rules,
            _numbers(self._policy.theta),
            _hidden_layer(self._policy),
            seed=request.seed,
            greedy=request.greedy,
            tilt=request.tilt or None,
        )

    def play(self, request: Request) -> Played:
        player, theta = self.kernel(request), self._policy.theta
        games = np.array(share(request.count, request.shard), dtype=np.int64)
        totals = player.play(games, self._threads, request.progress)
        log_probs, scores = torch.from_numpy(totals.log_probs), None
        if type(self._policy) is LinearSoftmaxPolicy:
            scores = on_device(totals.scores, theta)
            log_probs = from_scores(log_probs, theta, scores)
        else:
            log_probs = from_replay(log_probs, self._policy, partial(self._replay, player, games))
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
        return Played(
            episodes, games, None, lambda at: _log_weights_of(player, games[at.numpy()]), no_draws
        )

    def _replay(
        self, player: Player, games: np.ndarray, wanted: Tensor
    ) -> Iterator[tuple[Tensor, Tensor]]:
        for position in wanted.nonzero():
            trace = player.trace(games[int(position)])
            scored = self._policy(torch.from_numpy(trace.features).to(self._policy.theta.device))
            counts = torch.from_numpy(trace.counts).to(scored.device)
            legal = torch.arange(int(counts.max()), device=scored.device) < counts[:, None]
            logits = scored.new_full(legal.shape, -torch.inf).masked_scatter(legal, scored)
            picks = torch.from_numpy(trace.picks).to(scored.device)
            yield logits.log_softmax(1).gather(1, picks[:, None]).sum(0), position


def _log_weights_of(player: Player, games: np.ndarray) -> Callable[[Tensor], Tensor]:
    gaps = []  # At each draw, every piece's value less that of the piece drawn.
    for game in games:
        trace = player.trace(game, values=True)
        all_gaps = trace.values - np.take_along_axis(trace.values, trace.pieces[:, None], 1)
        gaps.append(all_gaps[all_gaps.any(1)])  # The other draws have a ratio of 1 at any tilt.
    owners = torch.repeat_interleave(torch.tensor([len(part) for part in gaps]))
    values, zeros = torch.from_numpy(np.vstack(gaps)), torch.zeros(len(games), dtype=torch.float64)
    uniform = math.log(len(PIECES))
    return lambda tilt: zeros.index_add(0, owners, (-tilt * values).logsumexp(1) - uniform)
