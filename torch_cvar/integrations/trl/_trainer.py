"""`GRPOTrainer` with other advantages. TRL has no hook for them, so each batch is checked."""

import math
from typing import Any, Literal

import torch
import trl
from torch import Tensor
from trl import GRPOTrainer

from torch_cvar.integrations.trl._advantages import (
    advantages,
    around_masked,
    standardized,
    standardized_together,
    summed,
    tail_figures,
)
from torch_cvar.risk import Warner, checked_alpha, warn_if_confidence_level

_METHODS = "_calculate_rewards", "_generate_and_score_completions", "compute_loss"
_FIELDS = "_logs", "_metrics", "reward_weights", "scale_rewards", "multi_objective_aggregation"
_MARK = "cvar_advantages"  # Travels with a batch, to show at the loss that ours are still in it.


def _require(holds: object, change: str) -> None:
    if not holds:
        raise RuntimeError(
            f"CVaRGRPOTrainer cannot work with TRL {trl.__version__}, in which {change}. It stops "
            "here, as it would otherwise train for the mean. It is tested with trl==1.20.0"
        )


class CVaRGRPOTrainer(GRPOTrainer):
    """Maximises `(1 - cvar_weight) * mean + cvar_weight * CVaR` of the reward.

    It takes all of `GRPOTrainer`'s arguments, and changes only the advantages.

    Args:
        alpha: The mass of the worst tail.
        cvar_weight: The CVaR's share. At 0 this is GRPO. At 1, a group whose worst answers tie
            teaches nothing.
        tail: "prompt" takes each prompt's own worst answers. "batch" takes the worst of the whole
            generation batch, over all processes, and so works on the hardest prompts.
    """

    def __init__(
        self,
        *args: Any,
        alpha: float = 0.25,
        cvar_weight: float = 0.5,
        tail: Literal["prompt", "batch"] = "prompt",
        **kwargs: Any,
    ) -> None:
        self.alpha, self.cvar_weight, self.tail = checked_alpha(alpha), cvar_weight, tail
        if not 0 <= cvar_weight <= 1:
            raise ValueError(f"cvar_weight must be in [0, 1], got {cvar_weight}")
        if tail not in ("prompt", "batch"):
            raise ValueError(f'tail must be "prompt" or "batch", got {tail!r}')
        self._warn, self._rewards = Warner(), list[Tensor]()
        warn_if_confidence_level(self.alpha, self._warn)
        for name in _METHODS:
            _require(callable(getattr(GRPOTrainer, name, None)), f"GRPOTrainer has no {name}")
        super().__init__(*args, **kwargs)
        for name in _FIELDS:
            _require(hasattr(self, name), f"GRPOTrainer has no {name}")
        _require("advantages" in self._logs, "GRPOTrainer logs no advantages")
        self._check_size()
        if cvar_weight and getattr(self.args, "off_policy_mask_threshold", None) is not None:
            self._warn(
                "off_policy_mask_threshold drops answers with a negative advantage, which carry "
                "all of the CVaR's gradient. Leave it unset, or keep training close to on-policy."
            )

    def compute_loss(self, model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        """Internal: TRL's loss, once the advantages are known to be ours."""
        ours = _MARK in inputs and torch.equal(inputs[_MARK], inputs["advantages"])
        _require(ours, "the loss does not get the advantages of _generate_and_score_completions")
        return super().compute_loss(model, inputs, *args, **kwargs)

    def _check_size(self) -> None:
        by_prompt = self.tail == "prompt"
        name = "num_generations" if by_prompt else "generation_batch_size"
        size, least = getattr(self.args, name), math.floor(1 / self.alpha + 1e-9) + 1
        if self.cvar_weight and size < least:
            raise ValueError(
                f"At alpha={self.alpha:g}, the tail of {size} answers is the worst one alone, "
                f"which gives the CVaR no gradient. Raise {name} to at least {least}, or alpha to "
                f"over {1 / size:g}" + ', or pass tail="batch"' * by_prompt
            )

    def _calculate_rewards(self, *args: Any, **kwargs: Any) -> Any:
        self._rewards.append(rewards := super()._calculate_rewards(*args, **kwargs))
        return rewards

    def _generate_and_score_completions(self, *args: Any, **kwargs: Any) -> Any:
        self._rewards.clear()
        batch = super()._generate_and_score_completions(*args, **kwargs)
        _require(len(self._rewards) == 1, "a batch's rewards do not come from _calculate_rewards")
        _require("advantages" in batch, "a batch holds no advantages")
        theirs, everyones = batch["advantages"], self._rewards.pop()
        whole = len(theirs) * self.accelerator.num_processes, len(self.reward_weights)
        _require(everyones.shape == whole, "_calculate_rewards does not gather all processes'")
        if everyones.isinf().any():
            raise ValueError("a reward is infinite: return a finite one, or None to skip it")
        _require("completion_mask" in batch, "a batch holds no completion_mask")
        trained = (batch["completion_mask"] * batch.get("tool_mask", 1)).sum(1)
        masked = self.accelerator.gather(trained).cpu() == 0
        stock, ours = self._advantages(everyones.detach().cpu().double(), masked)
        start = self.accelerator.process_index * len(theirs)
        own = slice(start, start + len(theirs))
        # Single precision leaves TRL's own this far off, where a group's rewards nearly tie.
        rounding = 0.01 + 0.01 * everyones.nan_to_num(0).abs().max().item() * self._heaviest()
        alike = torch.allclose(stock[own].to(theirs), theirs, rtol=0.01, atol=rounding)
        _require(alike, "GRPO's own advantages follow another formula")
        logged = self._logs["advantages"]
        for _ in range(min(len(logged), len(ours))):
            logged.pop()
        logged.extend(ours.to(theirs).tolist())
        return batch | dict.fromkeys(("advantages", _MARK), ours[own].to(theirs))

    def _heaviest(self) -> float:
        return max(1, self.reward_weights.abs().sum().item())

    def _advantages(self, by_function: Tensor, masked: Tensor) -> tuple[Tensor, Tensor]:
        """GRPO's and ours, for all processes' answers. It logs their tail too."""
        mode = "train" if self.model.training else "eval"
        size = self.num_generations if mode == "train" else self.num_generations_eval
        by_function = by_function.view(-1, size, by_function.shape[1])
        weights, scale = self.reward_weights.cpu(), self.scale_rewards
        rewards = summed(by_function, weights)
        for name, value in tail_figures(rewards, self.alpha).items():
            self._metrics[mode][name].append(value)
        masked = masked.view(rewards.shape) & ~rewards.isnan()
        if by_z_scores := self.multi_objective_aggregation == "normalize_then_sum":
            rewards, scale = summed(standardized(by_function), weights), "batch"
        of_mean, of_tail = advantages(rewards, self.alpha, self.tail, scale)
        if by_z_scores and self.tail == "batch":  # Z-scores within a group rank no two prompts.
            comparable = summed(standardized_together(by_function), weights)
            of_tail = advantages(comparable, self.alpha, self.tail, scale)[1]
        if self.cvar_weight and mode == "train" and (of_tail[masked] < 0).any():
            self._warn(
                "Some of the worst answers are masked, as mask_truncated_completions does to long "
                "ones. They become less likely only by favouring the other answers to the same "
                "prompt. Turn that option off, or raise max_completion_length."
            )
        of_tail = around_masked(of_tail, masked) * ~rewards.isnan()
        if self.cvar_weight == 1 and mode == "train" and of_mean.any() and not of_tail.any():
            self._warn(
                "The worst answers all tie, so this batch teaches the CVaR nothing. Lower "
                "cvar_weight, raise alpha, or use a finer reward."
            )
        return of_mean.flatten(), of_mean.lerp(of_tail, float(self.cvar_weight)).flatten()
