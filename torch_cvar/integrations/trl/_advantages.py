"""From rewards in groups to advantages. A reward of NaN is an answer that nothing scored."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_cvar.risk import centred, quantile, silent, tail_advantages, tail_mean

_EPSILON = 1e-4  # TRL's, under each standard deviation.


def _in_each_group(function: Callable[[Tensor], Tensor], rewards: Tensor) -> Tensor:
    """Over the scored answers of each row. The others stay NaN."""
    results = rewards.clone()
    for result, group in zip(results, rewards, strict=True):
        if (scored := ~group.isnan()).any():
            result[scored] = function(group[scored])
    return results


def _centred(rewards: Tensor) -> Tensor:
    return _in_each_group(lambda group: centred(group, None), rewards)


def _spread(rewards: Tensor) -> Tensor:
    return (
        _in_each_group(lambda group: group.std(correction=int(len(group) > 1)), rewards) + _EPSILON
    )


def _as_one_group(function: Callable[[Tensor], Tensor], rewards: Tensor) -> Tensor:
    return function(rewards.reshape(1, -1)).view(rewards.shape)


def summed(by_function: Tensor, weights: Tensor) -> Tensor:
    """(prompts, answers, functions) to (prompts, answers)."""
    return (by_function * weights).nansum(-1).masked_fill(by_function.isnan().all(-1), math.nan)


def standardized(by_function: Tensor) -> Tensor:
    """Each function's rewards in each group, for TRL's `normalize_then_sum`."""
    return torch.stack([_centred(part) / _spread(part) for part in by_function.unbind(-1)], -1)


def standardized_together(by_function: Tensor) -> Tensor:
    """Each function's rewards over the whole batch, so that different prompts' still compare."""
    return standardized(by_function.flatten(0, 1)[None]).view(by_function.shape)


def around_masked(of_tail: Tensor, masked: Tensor) -> Tensor:
    """Advantages with the same expected gradient, when the masked answers give none.

    Making those less likely is the same as making the others more likely. So their mean advantage
    becomes the group's baseline.
    """
    counts = masked.sum(1, keepdim=True).clamp(min=1)
    return of_tail - (of_tail * masked).sum(1, keepdim=True) / counts


def advantages(rewards: Tensor, alpha: float, tail: str, scale: str) -> tuple[Tensor, Tensor]:
    """The mean's, which are GRPO's own, and the CVaR's, in the batch's mean of GRPO's units."""

    def shortfalls(groups: Tensor) -> Tensor:
        return _in_each_group(lambda group: tail_advantages(group, alpha, None, silent), groups)

    if tail == "prompt":
        of_tail = shortfalls(rewards)
    else:  # A hard prompt's answers all fall short. Only their differences say what to do.
        of_tail = _centred(_as_one_group(shortfalls, rewards))
    units: dict[str, Tensor] = {
        "group": _spread(rewards),
        "batch": _as_one_group(_spread, rewards),
        "none": torch.ones_like(rewards),
    }
    # A disaster widens its own group, whose spread would scale it down to the size of any slip.
    of_mean, of_tail = _centred(rewards) / units[scale], of_tail / units[scale].nanmean()
    return of_mean.nan_to_num(0), of_tail.nan_to_num(0)


def tail_figures(rewards: Tensor, alpha: float) -> dict[str, float]:
    """Of the whole batch, and the mean of each prompt's own CVaR."""

    def cvar(group: Tensor) -> Tensor:
        return tail_mean(group, quantile(group, alpha, None, silent), alpha, None)

    groups = [group[~group.isnan()] for group in rewards if not group.isnan().all()]
    if not groups:
        return dict.fromkeys(("reward_var", "reward_cvar", "reward_prompt_cvar"), math.nan)
    return {
        "reward_var": quantile(torch.cat(groups), alpha, None, silent).item(),
        "reward_cvar": cvar(torch.cat(groups)).item(),
        "reward_prompt_cvar": torch.stack(list(map(cvar, groups))).mean().item(),
    }
