"""The sampler's side of the protocol by which an environment offers tilted dynamics.

See docs/importance-sampling.md.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor


class TiltReports:
    """Adds up `info["log_ratio"]` by episode, and keeps `info["draw"]` for fitting the tilt."""

    def __init__(self, count: int, tilt: Any) -> None:
        self.log_weights = np.zeros(count)
        self._tilt = tilt
        self._draws: list[Any] = []
        self._owners: list[int] = []

    def reset_options(self) -> dict[str, Any] | None:
        return None if self._tilt is None else {"tilt": self._tilt}

    def add(self, rows: np.ndarray, info: Callable[[int], Any], *, required: bool) -> None:
        if self._tilt is None:
            return
        infos = list(map(info, range(len(rows))))
        log_ratios = [each.get("log_ratio") for each in infos]
        if required and any(value is None for value in log_ratios):
            raise ValueError(
                'the environment offers no tilted dynamics: after reset(options={"tilt": ...}), '
                'every step must report info["log_ratio"]'
            )
        self.log_weights[rows] += [0.0 if value is None else value for value in log_ratios]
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
