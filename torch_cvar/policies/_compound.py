"""Networks for pictures, and for actions that are part choice and part quantity."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool2d

# An image among flat inputs: its first column, its shape, and whether its channels come last.
ImageAt = tuple[int, Sequence[int], bool]

_WIDTHS, _LAST_SIDE, _COARSE_SIDE = (16, 32), 6, 12


def _split(
    inputs: Tensor, images: Sequence[ImageAt], frames: int = 1
) -> tuple[list[Tensor], list[Tensor]]:
    """Each image as (batch, channels, height, width), and the stretches of other inputs.

    The images are listed frame by frame, and the frames of each become its channels.
    """
    pictures, others, end = [], [], 0
    for start, shape, channels_last in images:
        others.append(inputs[:, end:start])
        end = start + math.prod(shape)
        picture = inputs[:, start:end].reshape(-1, *shape)
        pictures.append(picture.permute(0, 3, 1, 2) if channels_last else picture)
    if frames > 1:
        count = len(images) // frames
        pictures = [torch.cat(pictures[first::count], 1) for first in range(count)]
    return pictures, [*others, inputs[:, end:]]


def coarsened(inputs: Tensor, images: Sequence[ImageAt]) -> Tensor:
    """The inputs with each image averaged down to 12 by 12."""
    pictures, others = _split(inputs, images)
    return torch.cat(
        [adaptive_avg_pool2d(p, _COARSE_SIDE).flatten(1) for p in pictures] + others, 1
    )


class ImageFeatures(nn.Module):
    """Strided convolutions halve each image until it is small. The other inputs pass on."""

    def __init__(self, inputs: int, images: Sequence[ImageAt], frames: int = 1) -> None:
        super().__init__()
        self._images, self._frames = images, frames
        self._stacks = nn.ModuleList()
        for picture in _split(torch.zeros(1, inputs), images, frames)[0]:
            (channels, *sides), stack = picture.shape[1:], nn.Sequential()
            while max(sides) > _LAST_SIDE:
                layer = nn.Conv2d(channels, _WIDTHS[bool(stack)], 3, stride=2, padding=1)
                nn.init.orthogonal_(layer.weight, 2**0.5)
                stack.extend([layer, nn.ReLU()])
                channels, sides = layer.out_channels, [-(-side // 2) for side in sides]
            self._stacks.append(stack)
        self.outputs: int = self(torch.zeros(1, inputs)).shape[1]

    def forward(self, inputs: Tensor) -> Tensor:
        pictures, others = _split(inputs, self._images, self._frames)
        maps = [stack(p).flatten(1) for stack, p in zip(self._stacks, pictures, strict=True)]
        return torch.cat(maps + others, 1)


class MixedPolicy(nn.Module):
    """Logits for the choices, and a distribution for the quantities."""

    def __init__(self, choices: nn.Module, values: nn.Module) -> None:
        super().__init__()
        self.choices, self.values = choices, values

    def forward(self, inputs: Tensor) -> tuple[Tensor, Any]:
        return self.choices(inputs), self.values(inputs)
