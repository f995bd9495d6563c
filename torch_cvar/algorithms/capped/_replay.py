"""Earlier steps, kept to be learned from again under new caps."""

from typing import Any, NamedTuple

import numpy as np
import torch

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped._rows import Rows, by_copy
from torch_cvar.interface import Actions, Encoder
from torch_cvar.sampling import Rollout

_MOST_BYTES = 2**24  # A checkpoint holds them all.
_WINDOW = 33  # Rows that are drawn together. The last serves only as the next state.


class Played(NamedTuple):
    """Rows, with what the policy saw and did in each."""

    rows: Rows
    observations: np.ndarray
    masks: np.ndarray | None
    actions: np.ndarray
    log_probs: np.ndarray

    @classmethod
    def of(cls, rollout: Rollout, log_probs: np.ndarray) -> "Played":
        masks = None if rollout.masks is None else by_copy(rollout.masks)
        chosen = by_copy(rollout.actions, pad=True), by_copy(log_probs, pad=True)
        return cls(Rows.of(rollout.experience), by_copy(rollout.inputs), masks, *chosen)


class ReplayBuffer:
    """Each rollout is one block of bytes that never changes, so a checkpoint need not copy it.

    Every rank keeps all ranks' rollouts.
    """

    def __init__(self, encoder: Encoder, actions: Actions, ranks: Ranks) -> None:
        self._ranks, self._blocks = ranks, list[torch.Tensor]()
        self._record = np.dtype(
            [
                ("progress", np.float64, (2,)),
                ("rewards", np.float64),
                ("log_weights", np.float32),
                ("log_probs", np.float32),
                ("actions", np.float32, (actions.width,)),
                ("observations", np.float32 if encoder.measured.any() else bool, encoder.shape),
                ("masks", bool, (sum(actions.sizes),)),
                ("ended", bool),
                ("counted", bool),
            ]
        )

    def add(self, played: Played) -> None:
        """Keep a rollout, and drop the oldest ones that no longer fit."""
        if self._ranks.total(len(played.actions)) * self._record.itemsize > _MOST_BYTES:
            return
        records = np.empty(len(played.actions), self._record)
        columns = played._asdict() | played.rows._asdict()
        for name in self._record.names or ():
            records[name] = True if columns[name] is None else columns[name]
        block = np.concatenate(self._ranks.all_of(records.view(np.uint8)))
        self._blocks.append(torch.from_numpy(block).view(-1, self._record.itemsize))
        while sum(block.numel() for block in self._blocks) > _MOST_BYTES:
            del self._blocks[0]

    def joined_to(self, played: Played, count: int, random: np.random.Generator) -> Played:
        """These rows, and then about `count` stored ones, or this rank's share of all there are."""
        sizes = np.array([block.shape[0] for block in self._blocks])
        windows = int(min(count, sizes.sum() // self._ranks.size)) // (_WINDOW - 1)
        if not windows:
            return played
        ends = sizes.cumsum()
        firsts = random.integers(ends[-1], size=windows)
        blocks = ends.searchsorted(firsts, "right")
        parts = [
            self._blocks[block].numpy()[start : start + _WINDOW]
            for block, start in zip(blocks, firsts - (ends - sizes)[blocks], strict=True)
        ]
        records = np.concatenate(parts).view(self._record)[:, 0]
        records["counted"][np.cumsum([len(part) for part in parts]) - 1] = False
        records["ended"] &= records["counted"]
        masks = played.masks
        if masks is None and not records["masks"].all():
            masks = np.ones((len(played.actions), records["masks"].shape[1]), bool)

        def joined(name: str, new: Any) -> Any:
            return new if new is None else np.concatenate([new, records[name].astype(new.dtype)])

        rows = Rows(*map(joined, Rows._fields, played.rows))
        return Played(rows, *map(joined, Played._fields[1:], played._replace(masks=masks)[1:]))

    def state_dict(self) -> dict[str, Any]:
        return {"blocks": list(self._blocks)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._blocks = list(state["blocks"])
