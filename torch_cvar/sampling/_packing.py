"""Wide inputs in less memory, with nothing lost. Features and pixels are mostly small counts."""

import numpy as np
import torch
from torch import Tensor

_WIDE = 128  # Inputs with fewer values a step are kept as they are.
_WORD = 8


def narrowed(inputs: Tensor) -> Tensor:
    """As bytes that count halves, or else in half precision, if either is exact."""
    if inputs.shape[1:].numel() < _WIDE:
        return inputs
    doubled = inputs * 2
    if torch.equal(doubled, (halves := doubled.to(torch.uint8)).to(doubled)):
        return halves
    return half if torch.equal((half := inputs.half()).to(inputs), inputs) else inputs


def widened(inputs: Tensor, dtype: torch.dtype) -> Tensor:
    return inputs.to(dtype) / 2 if inputs.dtype == torch.uint8 else inputs.to(dtype)


class Packed:
    """A tensor without its runs of zeros, such as the rows of illegal actions, or bools as bits."""

    def __init__(self, values: Tensor) -> None:
        self._shape, self._dtype, self._kept = values.shape, values.dtype, values
        self._bits = None
        if values.is_cpu and values.dtype == torch.bool:
            self._bits, self._kept = np.packbits(values.numpy()), values.new_empty(0)
        elif values.is_cpu and values.dtype == torch.uint8 and values.numel() % _WORD == 0:
            words = values.flatten().view(torch.int64).numpy()
            used = words != 0
            self._bits, self._kept = np.packbits(used), torch.from_numpy(words[used])

    def whole(self) -> Tensor:
        if self._bits is None:
            return self._kept
        count = self._shape.numel() // (1 if self._dtype == torch.bool else _WORD)
        used = np.unpackbits(self._bits, count=count).view(bool)
        if self._dtype == torch.bool:
            return torch.from_numpy(used).view(self._shape)
        words = np.zeros(count, dtype=np.int64)
        words[used] = self._kept.numpy()
        return torch.from_numpy(words).view(self._dtype).view(self._shape)
