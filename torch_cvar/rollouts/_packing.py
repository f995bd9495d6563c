"""Wide inputs in less memory, with nothing lost. Features and pixels are mostly small counts."""

import numba
import numpy as np
import torch
from torch import Tensor

_WIDE = 128  # Inputs with fewer values a step are kept as they are.
_WORD = 8
_SMALLER = {torch.int64: torch.int16, torch.float64: torch.float16}  # Where they are exact.


@numba.njit(nogil=True)
def _count_halves(values: np.ndarray, halves: np.ndarray) -> bool:
    """Fill `halves`, and say whether that lost nothing. One pass does the work of torch's four."""
    misses = 0
    for index in range(len(values)):
        doubled = values[index] + values[index]
        count = np.int32(doubled if (doubled >= 0) & (doubled <= 255) else 0)
        halves[index] = count
        misses |= count != doubled
    return not misses


def narrowed(inputs: Tensor) -> Tensor:
    """As bytes that count halves, or else in half precision, if either is exact."""
    if inputs.shape[1:].numel() < _WIDE:
        return inputs
    if inputs.is_cpu and inputs.dtype in (torch.float32, torch.float64):
        halves = np.empty(inputs.shape, dtype=np.uint8)
        if _count_halves(inputs.numpy().reshape(-1), halves.reshape(-1)):
            return torch.from_numpy(halves)
    return half if torch.equal((half := inputs.half()).to(inputs), inputs) else inputs


def widened(inputs: Tensor, dtype: torch.dtype) -> Tensor:
    if inputs.dtype == torch.float64:  # As the policy was given them.
        return inputs
    return inputs.to(dtype) / 2 if inputs.dtype == torch.uint8 else inputs.to(dtype)


class Packed:
    """A tensor without its runs of zeros, such as illegal actions' rows, or in fewer bits."""

    def __init__(self, values: Tensor) -> None:
        self._shape, self._dtype, self._kept = values.shape, values.dtype, values
        self._bits = None
        if values.is_cpu and values.dtype == torch.bool:
            self._bits, self._kept = np.packbits(values.numpy()), values.new_empty(0)
        elif values.dtype in _SMALLER:
            smaller = values.to(_SMALLER[values.dtype])
            self._kept = smaller if torch.equal(smaller.to(values), values) else values
        elif values.is_cpu and values.dtype == torch.uint8 and values.numel() % _WORD == 0:
            words = values.flatten().view(torch.int64).numpy()
            used = words != 0
            self._bits, self._kept = np.packbits(used), torch.from_numpy(words[used])

    def whole(self) -> Tensor:
        if self._bits is None:
            return self._kept.to(self._dtype)
        count = self._shape.numel() // (1 if self._dtype == torch.bool else _WORD)
        used = np.unpackbits(self._bits, count=count).view(bool)
        if self._dtype == torch.bool:
            return torch.from_numpy(used).view(self._shape)
        words = np.zeros(count, dtype=np.int64)
        words[used] = self._kept.numpy()
        return torch.from_numpy(words).view(self._dtype).view(self._shape)
