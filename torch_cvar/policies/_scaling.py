"""Choosing each input's shift and scale from the data, whatever bounds its space declares."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cvar.policies._compound import ImageAt

_PLAIN_FLAGS = 64
_SPIKE = 3.0  # The size that the rare values of a mostly idle input are scaled to.


class RunningScale:
    """Follows each column's mean and spread.

    The spread is the standard deviation, unless the column is mostly idle, like a sensor that
    seldom fires. Then it is a third of its spikes' size, which the fourth moment gives.
    """

    def __init__(self, measured: Any, images: Sequence[ImageAt] = ()) -> None:
        """Columns that are not `measured` are flags. An image's pixels share one scale."""
        self._size, self._columns = len(measured), np.flatnonzero(measured)
        images = [image for image in images if measured[image[0]]]
        starts = np.searchsorted(self._columns, [image[0] for image in images]).tolist()
        self._shared = [slice(s, s + math.prod(i[1])) for s, i in zip(starts, images, strict=True)]
        self._moments = np.zeros((3, len(self._columns)))  # The mean, and central ones 2 and 4.

    def start_at(self, shift: np.ndarray, scale: np.ndarray) -> None:
        """Take up the scaling that a trained policy already has."""
        variance = scale[self._columns].astype(np.float64) ** 2
        self._moments[:] = shift[self._columns], variance, 3 * variance**2

    def update(
        self, rows: np.ndarray, rate: Any, mean_of: Callable[[np.ndarray], Any] | None = None
    ) -> None:
        """Move this share of the way to a batch. `mean_of` may average over several ranks.

        `rate` is a number, or one for each measured column.
        """
        values = rows[:, self._columns]

        def follow(moment: np.ndarray, samples: np.ndarray) -> None:
            batch = mean_of(samples) if mean_of else samples.mean(0, dtype=np.float64)
            for pixels in self._shared:
                batch[pixels] = batch[pixels].mean()
            moment += rate * (batch - moment)

        mean, second, fourth = self._moments
        follow(mean, values)
        squares = np.square(values - mean)
        follow(second, squares)
        follow(fourth, np.square(squares, out=squares))

    def contract(self, columns: np.ndarray, centres: np.ndarray, factor: float) -> None:
        """As if all earlier values of these columns had been this factor as far from `centres`."""
        factors = np.where(columns[self._columns], factor, 1)
        self._moments[0] += (1 - factors) * (centres[self._columns] - self._moments[0])
        self._moments[1:] *= factors**2, factors**4

    def shift_and_scale(self) -> np.ndarray:
        """(2, columns). A column that has not varied is scaled by its own size, or not at all."""
        mean, second, fourth = self._moments
        varies = second > 1e-13 * mean**2
        spikes = fourth / np.where(varies, second, 1) / _SPIKE**2
        still = np.where(mean == 0, 1, np.abs(mean))
        # One flag among hundreds would barely move a first layer that was sized for them all.
        flags = min(1, (_PLAIN_FLAGS / max(1, self._size - len(mean))) ** 0.5)
        result = np.array([np.zeros(self._size), np.full(self._size, flags)])
        result[:, self._columns] = (
            mean,
            np.where(varies, np.sqrt(np.maximum(second, spikes)), still),
        )
        return result

    def state_dict(self) -> dict[str, Tensor]:
        return {"moments": torch.tensor(self._moments)}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self._moments[:] = state["moments"].cpu().numpy()
