"""A `LossModule` over whole episodes, padded or flat."""

from dataclasses import dataclass
from typing import Any

import torch
from tensordict import NestedKey, TensorDict, TensorDictBase
from tensordict.nn import set_composite_lp_aggregate
from torch import Tensor
from torchrl.objectives import LossModule

from torch_cvar.losses import (
    CVaRSurrogateLoss,
    RiskLoss,
    raise_on_all_ranks,
    sum_by_episode,
    world_size,
)


class CVaRLoss(LossModule):
    """GCVaR for a `ProbabilisticActor`, on a batch of whole episodes.

    The batch is flat, `(steps,)`, or `(rows, steps)` with or without padding. Episodes are told
    apart by trajectory ids if there are any, and otherwise by the done flags along each row.

    Args:
        actor_network: The actor. The log-probabilities are recomputed from it.
        alpha: The mass of the worst tail. The default is 0.05.
        criterion: Another of this library's losses, in place of `CVaRSurrogateLoss(alpha)`.

    Returns:
        A TensorDict of "loss_objective", and the batch's "mean", "var", "cvar" and "tail_size".
    """

    @dataclass
    class _AcceptedKeys:
        """Change these with `set_keys`. The reward and done are read under "next"."""

        action: NestedKey = "action"
        reward: NestedKey = "reward"
        done: NestedKey = "done"
        mask: NestedKey = ("collector", "mask")
        traj_ids: NestedKey = ("collector", "traj_ids")
        step_count: NestedKey = "step_count"
        is_init: NestedKey = "is_init"

    default_keys = _AcceptedKeys
    out_keys = ("loss_objective", "mean", "var", "cvar", "tail_size")

    def __init__(
        self, actor_network: Any, alpha: float | None = None, *, criterion: RiskLoss | None = None
    ) -> None:
        super().__init__()
        if alpha is not None and criterion is not None:
            raise ValueError("pass alpha or a criterion, which has its own alpha, but not both")
        self.actor_network = actor_network
        self.criterion = criterion or CVaRSurrogateLoss(0.05 if alpha is None else alpha)

    @property
    def in_keys(self) -> list[Any]:
        """The keys that every batch must have."""
        keys = self.tensor_keys
        return [
            *self.actor_network.in_keys,
            keys.action,
            ("next", keys.reward),
            ("next", keys.done),
        ]

    def _forward_value_estimator_keys(self, **keys: Any) -> None:
        """There is no value estimator to tell."""

    def forward(self, tensordict: TensorDictBase) -> TensorDictBase:
        """The loss and the batch's figures."""
        try:
            log_probs, returns = self._episode_totals(tensordict)
        except Exception as error:
            if self.criterion.distributed and world_size(self.criterion.process_group) > 1:
                raise_on_all_ranks(error, self.criterion.process_group)
            raise
        loss = RiskLoss.forward(self.criterion, log_probs, returns)
        stats = self.criterion.stats
        figures = {name: torch.tensor(getattr(stats, name)) for name in self.out_keys[1:]}
        return TensorDict({"loss_objective": loss, **figures}, [])

    def _episode_totals(self, batch: TensorDictBase) -> tuple[Tensor, Tensor]:
        keys = self.tensor_keys
        rows = torch.arange(batch.numel()) // batch.shape[-1]
        steps = batch.reshape(-1)
        # split_trajectories names its mask "mask" unless it is told a prefix.
        default = keys.mask == self.default_keys.mask
        mask = steps.get(keys.mask, steps.get("mask", None) if default else None)
        if mask is not None:
            real = mask.reshape(-1).bool()
            steps, rows = steps[real], rows[real.cpu()]
        done = _column(steps, ("next", keys.done)).bool()
        ids = steps.get(keys.traj_ids, None)
        if ids is None:
            starts = rows.diff(prepend=rows[:1]).bool().to(done.device)
            starts[1:] |= done[:-1]
            ids = starts.cumsum(0)
        self._check_whole(steps, ids.reshape(-1), done)
        with set_composite_lp_aggregate(True):
            distribution = self.actor_network.get_dist(steps.copy())
            log_probs = distribution.log_prob(steps[keys.action]).reshape(len(steps), -1).sum(1)
        rewards = _column(steps, ("next", keys.reward))
        return sum_by_episode(log_probs, ids), sum_by_episode(rewards, ids)

    def _check_whole(self, steps: TensorDictBase, ids: Tensor, done: Tensor) -> None:
        keys, labels = self.tensor_keys, ids.unique()
        ends = sum_by_episode(done, ids)
        if (ends == 0).any():
            raise ValueError(
                f"unfinished episodes: trajectories {labels[ends == 0].tolist()} have no "
                f"{('next', keys.done)} step, so their returns are unknown. Collect whole "
                "episodes: a collector carries unfinished ones into its next batch"
            )
        if (ends > 1).any():
            raise ValueError(
                f"trajectories {labels[ends > 1].tolist()} end more than once: each id must mark "
                f"one episode, and padding needs a mask under {keys.mask}"
            )
        first = steps.get(keys.is_init, None)
        if (counts := steps.get(keys.step_count, None)) is not None:
            first = counts == 0
        if first is not None and (cut := sum_by_episode(first, ids) == 0).any():
            raise ValueError(
                f"trajectories {labels[cut].tolist()} lack their first step: they are the ends of "
                "episodes that were unfinished in an earlier batch"
            )


def _column(steps: TensorDictBase, key: NestedKey) -> Tensor:
    values = steps[key]
    if values.numel() != len(steps):
        raise ValueError(f"{key} must hold one value per step, got shape {tuple(values.shape)}")
    return values.reshape(-1)
