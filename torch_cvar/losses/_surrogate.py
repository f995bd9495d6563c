"""From log-probabilities in any layout, and advantages, to the scalar loss."""

import math

import torch
from torch import Tensor

from torch_cvar.risk import Values, as_floats, readable, require


def surrogate_loss(log_probs: Tensor, advantages: Tensor, mask: Values | None = None) -> Tensor:
    """`-mean(advantages * log_probs)` over episodes, for advantages that you computed.

    Shape:
        advantages: Any, such as (prompts, samples).
        log_probs, mask: The same, or with one more dimension of steps, which is summed.

    >>> surrogate_loss(torch.tensor([[-1.0, -2.0], [-3.0, -4.0]]), torch.tensor([-2.0, 0.0]))
    tensor(-3.)
    """
    check_log_probs(log_probs)
    if advantages.shape not in (log_probs.shape, log_probs.shape[:-1]) or advantages.ndim == 0:
        raise ValueError(
            f"log_probs has shape {tuple(log_probs.shape)}, but advantages has "
            f"{tuple(advantages.shape)}: they must match, except for a last dimension of steps"
        )
    if advantages.numel() == 0:
        raise ValueError("the batch is empty: the loss needs at least one episode")
    totals = episode_totals(log_probs, mask, has_steps=log_probs.ndim > advantages.ndim)
    return weighted_total(totals, advantages.detach(), -1 / advantages.numel())


def sum_by_episode(values: Values, episode_ids: Values, num_episodes: int | None = None) -> Tensor:
    """Add up flat per-step log-probabilities or rewards into one total per episode.

    Args:
        values: (steps,) or (steps, 1), in any order. The gradient is kept.
        episode_ids: Integers, one per step.
        num_episodes: If given, the ids are indices below it. Otherwise they are any labels, and
            the totals come in the order of the sorted labels.

    >>> sum_by_episode(torch.tensor([1.0, 2.0, 4.0]), [9, 5, 9])
    tensor([2., 5.])
    """
    values = as_floats(values, "values")
    ids = torch.as_tensor(episode_ids, device=values.device)
    values, ids = (part.squeeze(1) if part.ndim == 2 else part for part in (values, ids))
    if values.ndim != 1 or ids.shape != values.shape:
        raise ValueError(
            f"values and episode_ids must both have shape (steps,), got {tuple(values.shape)} "
            f"and {tuple(ids.shape)}"
        )
    if ids.numel() and (ids.is_floating_point() or ids.dtype == torch.bool):
        raise TypeError(f"episode_ids must be integers, got {ids.dtype}")
    if num_episodes is None:
        labels, ids = ids.unique(return_inverse=True)
        num_episodes = len(labels)
    require((ids >= 0) & (ids < num_episodes), f"episode_ids must be in 0..{num_episodes - 1}")
    return values.new_zeros(num_episodes).index_add(0, ids.long(), values)


def check_log_probs(log_probs: Tensor) -> None:
    if not isinstance(log_probs, Tensor) or not log_probs.is_floating_point():
        kind = log_probs.dtype if isinstance(log_probs, Tensor) else type(log_probs).__name__
        raise TypeError(
            f"log_probs must be a floating-point tensor that carries the gradient, got {kind}. "
            "Join a list of tensors with torch.stack"
        )


def episode_totals(
    log_probs: Tensor, mask: Values | None, *, has_steps: bool, dim: int = -1
) -> Tensor:
    """Each episode's log-probability, in float32 or better."""
    log_probs = as_floats(log_probs, "log_probs")
    if mask is None:
        return log_probs.sum(dim) if has_steps else log_probs
    if not has_steps:
        raise ValueError(
            "a mask marks the real steps in padded log_probs, but these have one value per "
            "episode. To leave episodes out, index both log_probs and returns"
        )
    if not isinstance(mask, Tensor):
        mask = as_floats(mask, "mask")
    if mask.shape != log_probs.shape:
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}, but log_probs has {tuple(log_probs.shape)}"
        )
    if mask.dtype != torch.bool:
        require((mask == 0) | (mask == 1), "mask must hold only 0 (padding) and 1 (a real step)")
    return torch.where(mask.to(log_probs.device, torch.bool), log_probs, 0).sum(dim)


def weighted_total(totals: Tensor, advantages: Tensor, scale: float) -> Tensor:
    weights = (advantages * scale).to(totals)
    if readable(totals) and math.isfinite((total := (totals * weights).sum()).item()):
        return total
    # 0 * NaN is NaN, but an episode with no advantage must not touch the loss. `where` is slower.
    return (torch.where(weights.bool(), totals, 0) * weights).sum()
