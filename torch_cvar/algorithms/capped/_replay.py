"""Earlier steps, kept to be learned from again under new caps."""

from typing import Any

import numpy as np
import torch

from torch_cvar.algorithms._ranks import Ranks
from torch_cvar.algorithms.capped._rows import Rows
from torch_cvar.environments import Actions, Encoder
from torch_cvar.policies import Memory

_MOST_BYTES = 2**24  # A checkpoint holds them all.
_WINDOW = 33  # Rows that are drawn together. The last serves only as the next state.


class ReplayBuffer:
    """Each rollout is one block of bytes that never changes, so a checkpoint need not copy it.

    Every rank keeps all ranks' rollouts.
    """

    def __init__(
        self, encoder: Encoder | Memory, actions: Actions, ranks: Ranks, costs: int = 0
    ) -> None:
        self._ranks, self._blocks = ranks, list[torch.Tensor]()
        self._record = np.dtype(
            [
                ("states", np.float64, (2 + costs,)),
                ("costs", np.float64, (costs,)),
                ("rewards", np.float64),
                ("log_weights", np.float32),
                ("log_probs", np.float32),
                ("actions", np.float32, (actions.width,)),
                ("observations", np.float32 if encoder.measured.any() else bool, encoder.shape),
                ("masks", bool, (sum(actions.sizes),)),
                ("ended", bool),
                ("valid", bool),
            ]
        )

    def add(self, rows: Rows) -> None:
        """Keep a rollout, and drop the oldest ones that no longer fit."""
        if self._ranks.total(len(rows.actions)) * self._record.itemsize > _MOST_BYTES:
            return
        records = np.empty(len(rows.actions), self._record)
        columns = rows._asdict()
        for name in self._record.names or ():
            records[name] = True if columns[name] is None else columns[name]
        block = np.concatenate(self._ranks.all_of(records.view(np.uint8)))
        self._blocks.append(torch.from_numpy(block).view(-1, self._record.itemsize))
        while sum(block.numel() for block in self._blocks) > _MOST_BYTES:
            del self._blocks[0]

    def joined_to(self, rows: Rows, count: int, random: np.random.Generator) -> Rows:
        """These rows, and then about `count` stored ones, or this rank's share of all there are."""
        sizes = np.array([block.shape[0] for block in self._blocks])
        windows = int(min(count, sizes.sum() // self._ranks.size)) // (_WINDOW - 1)
        if not windows:
            return rows
        ends = sizes.cumsum()
        firsts = random.integers(ends[-1], size=windows)
        blocks = ends.searchsorted(firsts, "right")
        parts = [
            self._blocks[block].numpy()[start : start + _WINDOW]
            for block, start in zip(blocks, firsts - (ends - sizes)[blocks], strict=True)
        ]
        records = np.concatenate(parts).view(self._record)[:, 0]
        records["valid"][np.cumsum([len(part) for part in parts]) - 1] = False
        records["ended"] &= records["valid"]
        masks = rows.masks
        if masks is None and not records["masks"].all():
            masks = np.ones((len(rows.actions), records["masks"].shape[1]), bool)

        def joined(name: str, new: Any) -> Any:
            if new is None:
                return None
            drawn = name in ("caps", "terms")
            stored = np.full((len(records), *new.shape[1:]), np.nan) if drawn else records[name]
            return np.concatenate([new, stored.astype(new.dtype)])

        return Rows._make(map(joined, Rows._fields, rows._replace(masks=masks)))

    def state_dict(self) -> dict[str, Any]:
        return {"blocks": list(self._blocks)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._blocks = list(state["blocks"])
