"""Whole games for a softmax policy: the buffers and threads around the kernel."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cvar_envs._streams import stream_states
from cvar_envs.tetris._features import NUM_PAPER
from cvar_envs.tetris._pieces import ALL_PIECES, COUNT, LANES
from cvar_envs.tetris._play import Scratch, Settings, Totals, Trace, play_games
from cvar_envs.tetris._softmax import UNITS
from cvar_envs.tetris._table import STRIDE, new_table
from cvar_envs.tetris.rules import TetrisRules

_TASK = 50  # Games in one call: few enough to balance the threads and to let Ctrl-C through.


class Player:
    """A fixed policy and seed. Game `i` depends on those and on `i` alone.

    `hidden` is (features + 2, units): a ReLU layer's weights transposed, its bias and its head.
    """

    def __init__(
        self,
        rules: TetrisRules,
        theta: np.ndarray,
        hidden: np.ndarray | None,
        *,
        seed: int,
        greedy: bool = False,
        tilt: float | None = None,
    ) -> None:
        self._features = len(rules.feature_names)
        if theta.shape != (self._features,):
            raise ValueError(
                f"the policy takes {theta.size} features, but this Tetris has {self._features}"
            )
        self._linear = hidden is None
        layer = np.zeros((self._features + 2, 0)) if hidden is None else hidden
        layer = np.pad(layer, [(0, 0), (0, -layer.shape[1] % UNITS)])
        blocks = layer.reshape(len(layer), layer.shape[1] // UNITS, UNITS).transpose(1, 0, 2)
        weights = [np.array(part, dtype=np.float32, order="C") for part in (theta, blocks)]
        if not all(np.isfinite(part).all() for part in weights):
            raise FloatingPointError("the policy's weights are not finite")
        limits = int(rules.height), int(rules.max_steps), rules.reward_by_lines
        mode = bool(greedy), tilt is not None, float(tilt or 0)
        self._settings = Settings(*limits, weights[0], weights[1], *mode, int(rules.tilt_height))
        self._key = np.random.SeedSequence(seed).generate_state(1, np.uint64)

    def play(
        self, games: np.ndarray, threads: int = 1, progress: Callable[[int], None] | None = None
    ) -> Totals:
        """`progress` is called now and then, with the number of games played."""
        totals = self._new_totals(len(games))
        no_trace = self._new_trace(0)

        def task(start: int) -> int:
            part = slice(start, start + _TASK)
            own = Totals(*(column[part] for column in totals))
            play_games(self._streams(games[part]), self._settings, self._scratch(), own, no_trace)
            return start + len(own.returns)

        pool = ThreadPoolExecutor(threads)
        try:
            for played in (pool.map if threads > 1 else map)(task, range(0, len(games), _TASK)):
                if progress:
                    progress(played)
        finally:
            pool.shutdown(cancel_futures=True)
        if np.isnan(totals.log_probs).any():
            raise FloatingPointError("the policy's logits overflow: its weights are too large")
        return totals

    def trace(self, game: int, *, values: bool = False) -> Trace:
        """Play a game again and record it. `values` scores all seven pieces at each draw."""
        settings = self._settings._replace(tilted=self._settings.tilted or values)
        totals, trace = self._new_totals(1), self._new_trace(settings.max_steps)
        play_games(self._streams(np.array([game])), settings, self._scratch(), totals, trace)
        steps = totals.lengths[0]
        counts = trace.counts[:steps]
        drawn = trace.pieces[: steps + 1], trace.values[: steps + 1]
        moves = trace.actions[:steps], trace.picks[:steps]
        return Trace(*drawn, *moves, counts, trace.features[: counts.sum()])

    def _streams(self, games: np.ndarray) -> np.ndarray:
        return stream_states(self._key + games.astype(np.uint64))

    def _scratch(self) -> Scratch:
        sums = np.zeros((self._features * self._linear, LANES), dtype=np.float32)
        logits = np.zeros(STRIDE, dtype=np.float32)
        of_board = np.zeros(NUM_PAPER, np.float32), np.zeros(2 * LANES, np.uint16)
        return Scratch(
            new_table(self._features), logits, sums, *of_board, *np.zeros((2, ALL_PIECES))
        )

    def _new_totals(self, count: int) -> Totals:
        scores = np.zeros((count, self._features * self._linear))
        lengths = np.zeros(count, dtype=np.int64)
        return Totals(np.zeros(count), lengths, np.zeros(count), np.zeros(count), scores)

    def _new_trace(self, steps: int) -> Trace:
        pieces, actions, picks, counts = np.empty((4, steps), dtype=np.int64)
        features = np.empty((steps * COUNT.max(), self._features), dtype=np.float32)
        return Trace(pieces, np.empty((steps, ALL_PIECES)), actions, picks, counts, features)
