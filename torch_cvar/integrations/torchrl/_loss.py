"""A `LossModule` over whole episodes, padded or flat."""

from dataclasses import dataclass
from typing import Any

import torch
from tensordict import NestedKey, TensorDict, TensorDictBase
from tensordict.nn import CompositeDistribution, set_composite_lp_aggregate
from torch import Tensor
from torchrl.objectives import LossModule

from torch_cvar.integrations.torchrl._episodes import EpisodeFinder, column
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
    apart by trajectory ids if there are any, and otherwise by the done flags along each row. One
    that is cut short is refused.

    Args:
        actor_network: The actor. The log-probabilities are recomputed from it.
        alpha: The mass of the worst tail. The default is 0.05.
        criterion: Another of this library's losses, in place of `CVaRSurrogateLoss(alpha)`. In a
            process group, give one that sets `distributed`.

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
        self._find_episodes = EpisodeFinder()

    @property
    def in_keys(self) -> list[Any]:
        """The keys that every batch must have."""
        keys = self.tensor_keys
        return [
            *self.actor_network.in_keys,
            *self._action_keys(),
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

    def _action_keys(self) -> list[Any]:
        """A composite distribution names its own parts."""
        parts = list(getattr(self.actor_network, "dist_sample_keys", ()))
        kinds = [getattr(each, "distribution_class", None) for each in self.actor_network.modules()]
        composite = CompositeDistribution in kinds or getattr(
            self.actor_network, "return_composite", False
        )
        return parts if composite else [self.tensor_keys.action]

    def _episode_totals(self, batch: TensorDictBase) -> tuple[Tensor, Tensor]:
        keys = self.tensor_keys
        actions = self._action_keys()
        steps, ids = self._find_episodes(batch, keys, self.actor_network, actions)
        with set_composite_lp_aggregate(False):
            distribution = self.actor_network.get_dist(steps.copy())
            if isinstance(distribution, CompositeDistribution):
                parts = [part.log_prob(steps[key]) for key, part in distribution.dists.items()]
            else:
                parts = [distribution.log_prob(steps[keys.action])]
        log_probs = torch.stack([part.reshape(len(steps), -1).sum(1) for part in parts]).sum(0)
        rewards = column(steps, ("next", keys.reward))
        return sum_by_episode(log_probs, ids), sum_by_episode(rewards, ids)
