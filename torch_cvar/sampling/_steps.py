"""The steps of a batch of episodes, kept so that a policy can be run on them again."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

_BATCH_VALUES = 1_000_000  # Input values in one batch of a replay, which bounds its memory.
_SLAB_VALUES = 17_000_000  # Over 32 MiB even in half precision, so glibc maps each slab apart.
_WIDE = 128  # Inputs with this many values a step are worth storing in half precision.


class Transitions(NamedTuple):
    """One row per step."""

    inputs: Tensor
    progress: Tensor  # (steps, 2): the return so far as the policy was told it, and the step
    masks: Tensor | None
    actions: Tensor
    log_probs: Tensor
    episodes: Tensor

    def rows(self, chosen: Any) -> "Transitions":
        return Transitions._make(None if column is None else column[chosen] for column in self)


def _joined(parts: list[Transitions]) -> Transitions:
    masks = next((part.masks for part in parts if part.masks is not None), None)
    if masks is not None:  # An environment may give a mask on some steps only.
        free = masks.new_ones(1, masks.shape[1])
        parts = [
            part._replace(masks=free.expand(len(part.inputs), -1)) if part.masks is None else part
            for part in parts
        ]
    columns: Any = zip(*parts, strict=True)
    return Transitions._make(None if part[0] is None else torch.cat(part) for part in columns)


def _compact(steps: Transitions) -> Transitions:
    """With wide inputs in half precision, if nothing is lost by it."""
    if steps.inputs.shape[1:].numel() < _WIDE:
        return steps
    half = steps.inputs.half()
    exact = torch.equal(half.to(steps.inputs), steps.inputs)
    return steps._replace(inputs=half) if exact else steps


class Steps:
    """Transitions in the order played: within each block of episodes, step by step."""

    def __init__(self, dtype: torch.dtype) -> None:
        self._dtype = dtype
        self._slabs: list[Transitions] = []
        self._recent: list[Transitions] = []
        self._recent_values = 0

    def add(self, chunk: Transitions) -> None:
        self._recent.append(_compact(chunk))
        self._recent_values += chunk.inputs.numel()
        # Thousands of small tensors, kept among a policy's large temporaries, would fragment the
        # heap to several times their size.
        if self._recent_values >= _SLAB_VALUES:
            self._seal()

    def all(self) -> Transitions:
        return self._restored(_joined(self._slabs + self._recent))

    def batches(self, wanted: Tensor | None = None) -> Iterator[Transitions]:
        """The steps of the episodes that the mask marks, in batches of bounded size."""
        self._seal()
        for slab in self._slabs:
            rows = torch.arange(len(slab.inputs))
            rows = rows if wanted is None else rows[wanted[slab.episodes]]
            size = max(1, _BATCH_VALUES // slab.inputs.shape[1:].numel())
            for start in range(0, len(rows), size):
                yield self._restored(slab.rows(rows[start : start + size]))

    def _seal(self) -> None:
        if self._recent:
            self._slabs.append(_joined(self._recent))
            self._recent, self._recent_values = [], 0

    def _restored(self, steps: Transitions) -> Transitions:
        return steps._replace(inputs=steps.inputs.to(self._dtype))
