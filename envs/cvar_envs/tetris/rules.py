"""The options of a Tetris game."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from cvar_envs.tetris._features import FEATURE_SETS


@dataclass(frozen=True)
class TetrisRules:
    """The keyword arguments of `CVaR/Tetris-v0`.

    Attributes:
        height: Rows of the board, 4 to 31.
        max_steps: Pieces after which a game is truncated.
        line_rewards: The rewards for clearing 1, 2, 3 and 4 lines.
        features: "paper" for Thiery and Scherrer's eight, or "extended" for 25 more.
        tilt_height: Importance sampling tilts only the pieces that fall on a stack of this many
            rows or more. At 0 it tilts all, as the paper does. It does not change the game.
    """

    height: int = 20
    max_steps: int = 1000
    line_rewards: Sequence[float] = (1, 4, 8, 16)
    features: str = "paper"
    tilt_height: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.height, Integral) or not 4 <= self.height <= 31:
            raise ValueError(f"height must be a whole number from 4 to 31, got {self.height!r}")
        if not isinstance(self.max_steps, Integral) or self.max_steps < 1:
            raise ValueError(f"max_steps must be a positive whole number, got {self.max_steps!r}")
        if not isinstance(self.tilt_height, Integral) or not 0 <= self.tilt_height <= self.height:
            raise ValueError(
                f"tilt_height must be a whole number from 0 to the height, got {self.tilt_height!r}"
            )
        if len(self.line_rewards) != 4 or not all(map(math.isfinite, self.line_rewards)):
            raise ValueError(f"line_rewards must be four finite numbers, got {self.line_rewards}")
        if self.features not in FEATURE_SETS:
            raise ValueError(f"features must be one of {list(FEATURE_SETS)}, got {self.features!r}")

    @property
    def feature_names(self) -> tuple[str, ...]:
        return FEATURE_SETS[self.features]

    @property
    def reward_by_lines(self) -> np.ndarray:
        """Internal: `line_rewards`, after a zero for no line."""
        return np.array([0, *self.line_rewards], dtype=np.float64)
