"""The steps of a batch of episodes, kept so that a policy can be run on them again."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cvar.rollouts._packing import Packed, narrowed, widened

_BATCH_VALUES = 400_000  # Input values in one batch, which bounds its memory.
_SLAB_VALUES = 4_000_000


class Transitions(NamedTuple):
    """One row per step."""

    inputs: Tensor
    state: Tensor  # The values of the `EpisodeState`.
    masks: Tensor | None
    actions: Tensor
    log_probs: Tensor
    episodes: Tensor

    def rows(self, chosen: Any) -> "Transitions":
        return Transitions._make(None if column is None else column[chosen] for column in self)


def _joined(parts: list[Transitions], dtype: torch.dtype) -> Transitions:
    if len({part.inputs.dtype for part in parts}) > 1:
        parts = [part._replace(inputs=widened(part.inputs, dtype)) for part in parts]
    masks = next((part.masks for part in parts if part.masks is not None), None)
    if masks is not None:  # An environment may give a mask on some steps only.
        free = masks.new_ones(1, masks.shape[1])
        parts = [
            part._replace(masks=free.expand(len(part.inputs), -1)) if part.masks is None else part
            for part in parts
        ]
    columns: Any = zip(*parts, strict=True)
    return Transitions._make(None if part[0] is None else torch.cat(part) for part in columns)


class Steps:
    """Transitions in the order played: within each block of episodes, step by step."""

    def __init__(self, dtype: torch.dtype) -> None:
        self._dtype = dtype
        self._slabs: list[list[Packed | None]] = []
        self._recent: list[Transitions] = []
        self._recent_values = 0

    def add(self, chunk: Transitions) -> None:
        self._recent.append(chunk._replace(inputs=narrowed(chunk.inputs)))
        self._recent_values += chunk.inputs.numel()
        # Thousands of small tensors, kept among a policy's large temporaries, would fragment the
        # heap to several times their size.
        if self._recent_values >= _SLAB_VALUES:
            self._seal()

    def all(self) -> Transitions:
        return self._restored(_joined([*self._unpacked(), *self._recent], self._dtype))

    def batches(self, wanted: Tensor | None = None) -> Iterator[Transitions]:
        """The steps of the episodes that the mask marks, in batches of bounded size."""
        self._seal()
        for slab in self._unpacked():
            rows = torch.arange(len(slab.inputs))
            rows = rows if wanted is None else rows[wanted[slab.episodes]]
            size = max(1, _BATCH_VALUES // slab.inputs.shape[1:].numel())
            for start in range(0, len(rows), size):
                yield self._restored(slab.rows(rows[start : start + size]))

    def _seal(self) -> None:
        if self._recent:
            columns = _joined(self._recent, self._dtype)
            self._slabs.append([None if column is None else Packed(column) for column in columns])
            self._recent, self._recent_values = [], 0

    def _unpacked(self) -> Iterator[Transitions]:
        for slab in self._slabs:
            yield Transitions._make(column and column.whole() for column in slab)

    def _restored(self, steps: Transitions) -> Transitions:
        return steps._replace(inputs=widened(steps.inputs, self._dtype))
