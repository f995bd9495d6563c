"""The steps of a batch of episodes, kept so that a policy can be run on them again."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

_BATCH_VALUES = 4_000_000  # Input values in one batch of a replay, which bounds its memory.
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


def _joined(parts: list[Transitions], dtype: torch.dtype) -> Transitions:
    masks = next((part.masks for part in parts if part.masks is not None), None)
    if masks is not None:  # An environment may give a mask on some steps only.
        free = masks.new_ones(1, masks.shape[1])
        parts = [
            part._replace(masks=free.expand(len(part.inputs), -1)) if part.masks is None else part
            for part in parts
        ]
    columns: Any = zip(*parts, strict=True)
    whole = Transitions._make(None if part[0] is None else torch.cat(part) for part in columns)
    return whole._replace(inputs=whole.inputs.to(dtype))


class Steps:
    """Transitions in the order played: within each block of episodes, step by step."""

    def __init__(self, dtype: torch.dtype) -> None:
        self._dtype = dtype
        self._chunks: list[Transitions] = []

    def add(self, chunk: Transitions) -> None:
        if chunk.inputs.shape[1:].numel() >= _WIDE:
            half = chunk.inputs.half()
            if torch.equal(half.to(self._dtype), chunk.inputs):  # Only where nothing is lost.
                chunk = chunk._replace(inputs=half)
        self._chunks.append(chunk)

    def all(self) -> Transitions:
        return _joined(self._chunks, self._dtype)

    def batches(self, wanted: Tensor | None = None) -> Iterator[Transitions]:
        """The steps of the episodes that the mask marks, in batches of bounded size."""
        pending: list[Transitions] = []
        values = 0
        for chunk in self._chunks:
            if wanted is not None and not (chosen := wanted[chunk.episodes]).all():
                if not chosen.any():
                    continue
                chunk = chunk.rows(chosen.nonzero().squeeze(1))
            pending.append(chunk)
            values += chunk.inputs.numel()
            if values >= _BATCH_VALUES:
                yield _joined(pending, self._dtype)
                pending, values = [], 0
        if pending:
            yield _joined(pending, self._dtype)
