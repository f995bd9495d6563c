"""What a batch of whole episodes reports of its tilted dynamics, or of its conditions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cvar.importance._conditions import Conditions
from torch_cvar.importance._tilts import reported_log_ratio


class TiltReports:
    """Adds up `info["log_ratio"]` by episode, and keeps `info["draw"]` for fitting the tilt.

    Attributes:
        starts: Each episode's draw of the conditions. Without any, it has no columns.
    """

    def __init__(self, count: int, tilt: Any, conditions: Conditions | None) -> None:
        self.log_weights = np.zeros(count)
        self.starts = np.zeros((count, conditions.size if conditions else 0))
        self._tilt, self._stepwise = tilt, tilt is not None and conditions is None
        self._draws: list[Any] = []
        self._owners: list[int] = []

    def begin(self, rows: np.ndarray, info: Callable[[int], Any]) -> None:
        if self.starts.shape[1]:
            for at, row in enumerate(rows):
                self.log_weights[row], self.starts[row] = map(info(at).get, ("log_ratio", "draw"))
        self.add(rows, info, required=False)

    def add(self, rows: np.ndarray, info: Callable[[int], Any], *, required: bool) -> None:
        if not self._stepwise:
            return
        infos = list(map(info, range(len(rows))))
        self.log_weights[rows] += [reported_log_ratio(each, required=required) for each in infos]
        if not np.any(self._tilt):  # Only samples of the true dynamics are fitted.
            for row, each in zip(rows, infos, strict=True):
                if (draw := each.get("draw")) is not None:
                    self._draws.append(np.array(draw))
                    self._owners.append(row)

    def log_weights_of(self, wanted: Tensor, log_ratio: Any) -> Callable[[Tensor], Tensor]:
        if log_ratio is None or not self._draws:
            raise ValueError(
                'to fit a tilt, the environment must report info["draw"] and have a method '
                "log_ratio(draws, tilt). Or choose the tilt yourself"
            )
        owners = torch.tensor(self._owners)
        kept = torch.isin(owners, wanted)
        draws = torch.from_numpy(np.array(self._draws))[kept]
        positions = torch.searchsorted(wanted, owners[kept])
        zeros = torch.zeros(len(wanted), dtype=torch.float64)
        return lambda tilt: zeros.index_add(0, positions, log_ratio(draws, tilt).double())
