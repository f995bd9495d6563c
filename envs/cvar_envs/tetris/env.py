"""`CVaR/Tetris-v0`: one step places one piece."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode

from cvar_envs._batch import Games, GamesVectorEnv, Info, SingleGameEnv
from cvar_envs._streams import uniform
from cvar_envs.tetris._pieces import NUM_ACTIONS, PIECES, WIDTH
from cvar_envs.tetris._render import as_picture, as_text
from cvar_envs.tetris._step import describe, find_stuck, make_moves
from cvar_envs.tetris._table import new_table
from cvar_envs.tetris.rules import TetrisRules

_NATIVE_PLAYER = "torch_cvar.rollouts._tetris:player_for"  # How torch-cvar plays whole games.
_METADATA = {"render_modes": ["rgb_array", "ansi"], "render_fps": 10}


class _TetrisGames(Games):
    def __init__(self, count: int, rules: TetrisRules) -> None:
        super().__init__(count)
        self._rules = rules
        self._table = new_table(len(rules.feature_names))
        self._boards = np.zeros((count, WIDTH), dtype=np.uint32)
        self._pieces, self._steps = np.zeros((2, count), dtype=np.int64)
        self._scores = np.zeros(count)
        # No feature can exceed a full-depth well in every column.
        ceiling = WIDTH * rules.height * (rules.height + 1) / 2
        self.action_space = spaces.Discrete(NUM_ACTIONS)
        self.observation_space = spaces.Dict(
            features=spaces.Box(0, ceiling, (NUM_ACTIONS, len(rules.feature_names)), np.float32),
            action_mask=spaces.MultiBinary(NUM_ACTIONS),
            board=spaces.Box(0, 1, (rules.height, WIDTH), np.int8),
            piece=spaces.Discrete(len(PIECES)),
        )

    def start(self, games: np.ndarray, options: Info) -> None:
        if unknown := options.keys() - {"board", "piece"}:
            raise ValueError(f"unknown reset options {sorted(unknown)}: use 'board' and 'piece'")
        board = self._columns(options["board"]) if "board" in options else 0
        piece = _piece_index(options["piece"]) if "piece" in options else self._draw(games)
        self._boards[games], self._pieces[games] = board, piece
        self._steps[games] = self._scores[games] = 0

    def play(self, games: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        lines, stuck = np.empty(len(games), dtype=np.int64), np.empty(len(games), dtype=bool)
        make_moves(self._boards, self._pieces, games, actions, self._rules.height, lines)
        moved = games[lines >= 0]
        self._pieces[moved] = self._draw(moved)
        find_stuck(self._boards, self._pieces, games, self._rules.height, stuck)
        rewards = self._rules.reward_by_lines[np.maximum(lines, 0)]
        self._steps[games] += 1
        self._scores[games] += rewards
        return rewards, stuck | (lines < 0), self._steps[games] >= self._rules.max_steps

    def observe(self) -> tuple[Any, Info]:
        features = np.zeros((self.count, NUM_ACTIONS, len(self._table) - 1), dtype=np.float32)
        masks = np.zeros((self.count, NUM_ACTIONS), dtype=np.int8)
        cells = np.empty((self.count, self._rules.height, WIDTH), dtype=np.int8)
        describe(self._boards, self._pieces, self._table, features, masks, cells)
        observation = {"features": features, "action_mask": masks, "board": cells}
        return observation | {"piece": self._pieces.copy()}, {"action_mask": masks.copy()}

    def render(self, game: int, mode: str) -> Any:
        board = self._boards[game] >> np.arange(self._rules.height)[::-1, None] & 1
        if mode == "ansi":
            return as_text(board, self._pieces[game], self._scores[game])
        return as_picture(board, self._pieces[game])

    def _draw(self, games: np.ndarray) -> np.ndarray:
        return (uniform(self.streams, games, 1)[:, 0] * len(PIECES)).astype(np.int64)

    def _columns(self, board: Any) -> np.ndarray:
        cells, shape = np.asarray(board), (self._rules.height, WIDTH)
        if cells.shape != shape or not np.isin(cells, (0, 1)).all():
            raise ValueError(f"board must be 0s and 1s of shape {shape}, got shape {cells.shape}")
        if cells.all(axis=1).any():
            raise ValueError("board has a full row, which play would have cleared")
        return (1 << np.arange(len(cells))) @ cells[::-1].astype(np.int64)


def _piece_index(piece: Any) -> int:
    for index, letter in enumerate(PIECES):
        if piece in (index, letter):
            return index
    raise ValueError(f"piece must be one of {', '.join(PIECES)} or its index, got {piece!r}")


class TetrisEnv(SingleGameEnv):
    """One game. The keyword arguments are those of `TetrisRules`."""

    metadata, native_player = _METADATA, _NATIVE_PLAYER

    def __init__(self, render_mode: str | None = None, **rules: Any) -> None:
        self.rules = TetrisRules(**rules)
        super().__init__(_TetrisGames(1, self.rules), render_mode)

    def action_masks(self) -> np.ndarray:
        """The legal actions, as 40 booleans."""
        return self._games.observe()[1]["action_mask"][0].astype(bool)


class TetrisVectorEnv(GamesVectorEnv):
    """Many games in one array. The other keyword arguments are those of `TetrisRules`."""

    metadata, native_player = _METADATA, _NATIVE_PLAYER

    def __init__(
        self,
        num_envs: int = 1,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **rules: Any,
    ) -> None:
        self.rules = TetrisRules(**rules)
        super().__init__(_TetrisGames(num_envs, self.rules), render_mode, autoreset_mode)

    def action_masks(self) -> np.ndarray:
        """The legal actions, as (num_envs, 40) booleans."""
        return self._games.observe()[1]["action_mask"].astype(bool)
