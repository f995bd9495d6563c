"""Finding the whole episodes in a batch, however TorchRL ended, cut or padded them."""

from typing import Any

import torch
from tensordict import NestedKey, TensorDictBase
from torch import Tensor

from torch_cvar.losses import sum_by_episode

_ADVICE = (
    "Collect whole episodes: give a collector trajs_per_batch, and for a time limit give the "
    "environment a StepCounter(max_steps)"
)


def column(steps: TensorDictBase, key: NestedKey) -> Tensor:
    values = steps[key]
    if values.numel() != len(steps):
        raise ValueError(f"{key} must hold one value per step, got shape {tuple(values.shape)}")
    return values.reshape(-1)


def _rows_of(steps: TensorDictBase, keys: list[Any]) -> Tensor:
    parts = [steps[key].reshape(len(steps), -1).double() for key in keys]
    return torch.cat(parts, 1).cpu() if parts else torch.zeros(len(steps), 0)


def _previous(flags: Tensor, first: bool) -> Tensor:
    return torch.cat([flags.new_full((1,), first), flags[:-1]])


class EpisodeFinder:
    """It remembers where the last batch was cut, to know those episodes if they go on."""

    def __init__(self) -> None:
        self._cut_at: dict[int, Tensor] = {}

    def __call__(
        self, batch: TensorDictBase, keys: Any, actor: Any, actions: list[Any]
    ) -> tuple[TensorDictBase, Tensor]:
        """The real steps, flat, and the episode of each. `actions` are the keys of their parts."""
        steps, rows = batch.reshape(-1), torch.arange(batch.numel()) // batch.shape[-1]
        seen = [key for key in actor.in_keys if isinstance(steps.get(("next", key), None), Tensor)]
        mask, device = _padding_mask(steps, keys, actor), steps[actions[0]].device
        given = steps.get(keys.traj_ids, None) is not None
        if mask is not None or not given:
            real = _not_repeats(steps, rows, keys, seen, actions) if mask is None else mask
            steps, rows = steps[real.to(device)], rows[real.cpu()]
        done = column(steps, ("next", keys.done)).bool().cpu()
        before, after = _rows_of(steps, seen), _rows_of(steps, [("next", key) for key in seen])
        if given:
            ids = steps[keys.traj_ids].reshape(-1).cpu()
        else:
            # A rollout that ran out of steps sets no flag. Only the jump to the next one shows.
            jumps = _previous((after != before.roll(-1, 0)).any(1), False)
            starts = _previous(done, False) | rows.diff(prepend=rows[:1]).bool()
            jumps &= not jumps[1:][~starts[1:]].all()  # Then "next" was never filled in.
            ids = (starts | jumps | (_firsts(steps, keys) == 1)).cumsum(0)
        _check_whole(steps, keys, ids, done)
        if steps.get(("next", "terminated"), None) is not None:
            truncated = done & ~column(steps, ("next", "terminated")).bool().cpu()
            at_end = rows.diff(append=rows[:1] - 1).bool()
            self._check_batch_ends(ids, truncated, at_end)
            if given and seen:
                self._check_not_continued(ids, truncated & at_end, before, after)
        return steps, ids.to(device)

    def _check_batch_ends(self, ids: Tensor, truncated: Tensor, at_end: Tensor) -> None:
        """`set_truncated=True` marks a batch's last step as an episode's end."""
        _, episodes, lengths = ids.unique(return_inverse=True, return_counts=True)
        early = truncated & (lengths[episodes] < lengths.max())
        if early.any() and not (early & ~at_end).any():
            raise ValueError(
                "some episodes are truncated at the batch's end, sooner than a time limit would, "
                f"so their returns are too short, as with set_truncated=True. {_ADVICE}. If "
                'the environment itself ended them, have it set "terminated"'
            )

    def _check_not_continued(self, ids: Tensor, cut: Tensor, before: Tensor, after: Tensor) -> None:
        for label, last in self._cut_at.items():
            own = before[ids == label]
            # A start that is also an end may be an environment with few states, or the same batch.
            if (
                len(own)
                and own[0].equal(last)
                and (before == last).all(1).sum() == 1
                and not (after == last).all(1).any()
            ):
                raise ValueError(
                    f"trajectory {label} lacks its first step: it goes on from an earlier batch, "
                    f"which set_truncated=True had marked as its end. {_ADVICE}"
                )
        self._cut_at = dict(zip(ids[cut].tolist(), after[cut], strict=True))


def _padding_mask(steps: TensorDictBase, keys: Any, actor: Any) -> Tensor | None:
    if steps.get(keys.mask, None) is not None:
        return column(steps, keys.mask).bool()
    # split_trajectories names its mask "mask" unless it is told a prefix. So do action masks.
    mask = steps.get("mask", None) if keys.mask == ("collector", "mask") else None
    if not isinstance(mask, Tensor) or mask.numel() != len(steps):
        return None
    if "mask" in actor.in_keys:
        raise ValueError(
            'the actor reads "mask", but that holds one flag a step, as padding does. Give '
            'split_trajectories prefix="collector", so that it leaves the action mask alone'
        )
    return mask.reshape(-1).bool()


def _not_repeats(
    steps: TensorDictBase, rows: Tensor, keys: Any, seen: list[Any], actions: list[Any]
) -> Tensor:
    """`break_when_all_done` pads a row by repeating its last step."""
    done = column(steps, ("next", keys.done)).bool().cpu()
    values = _rows_of(steps, [*seen, *(("next", k) for k in (*seen, keys.reward)), *actions])
    same_row = ~rows.diff(prepend=rows[:1] - 1).bool()
    after_end = _previous(done, False) & same_row
    repeats = after_end & done & (values == values.roll(1, 0)).all(1)
    # Episodes of one step may truly repeat. It is padding if a longer one's last step does, or if
    # no row goes on to anything else.
    of_longer = repeats & _previous(same_row & ~after_end, False)
    only_repeats = rows[-1] > 0 and not (after_end & ~repeats).any()
    return ~repeats if of_longer.any() or only_repeats else torch.ones_like(done)


def _firsts(steps: TensorDictBase, keys: Any) -> Tensor:
    """1 at an episode's first step and 0 at others, or -1 throughout if the batch does not say."""
    if (counts := steps.get(keys.step_count, None)) is not None:
        return (counts.reshape(-1) == 0).long().cpu()
    flags = steps.get(keys.is_init, None)
    return torch.full((len(steps),), -1) if flags is None else flags.reshape(-1).long().cpu()


def _check_whole(steps: TensorDictBase, keys: Any, ids: Tensor, done: Tensor) -> None:
    labels, ends = ids.unique(), sum_by_episode(done, ids)
    if (ends == 0).any():
        raise ValueError(
            f"unfinished episodes: trajectories {labels[ends == 0].tolist()} have no "
            f"{('next', keys.done)} step, so their returns are unknown. {_ADVICE}"
        )
    if (ends > 1).any():
        raise ValueError(
            f"trajectories {labels[ends > 1].tolist()} end more than once: each id must mark "
            f"one episode, and padding needs a mask under {keys.mask}"
        )
    if (cut := sum_by_episode(_firsts(steps, keys), ids) == 0).any():
        raise ValueError(
            f"trajectories {labels[cut].tolist()} lack their first step: they are the ends of "
            f"episodes that were unfinished in an earlier batch. {_ADVICE}"
        )
