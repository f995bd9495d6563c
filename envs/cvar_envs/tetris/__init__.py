"""Tetris as Tamar, Glassner and Mannor play it, with Thiery and Scherrer's features."""

from cvar_envs.tetris._pieces import PIECES
from cvar_envs.tetris._rollouts import Player as Player  # Internal: the whole-game kernel.
from cvar_envs.tetris.env import TetrisEnv, TetrisVectorEnv
from cvar_envs.tetris.rules import TetrisRules

__all__ = ["PIECES", "TetrisEnv", "TetrisRules", "TetrisVectorEnv"]
