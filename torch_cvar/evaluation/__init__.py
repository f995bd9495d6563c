"""Estimates with intervals, from fresh episodes."""

from torch_cvar.evaluation._causes import tail_shares
from torch_cvar.evaluation._estimates import Evaluation, difference
from torch_cvar.evaluation._films import CannotRender, Film
from torch_cvar.evaluation._frontier import frontier_figure, frontier_points, frontier_table
from torch_cvar.evaluation._ids import EpisodeId, Origin
from torch_cvar.evaluation._intervals import ENOUGH
from torch_cvar.evaluation._judging import episodes_within, evaluate, evaluate_episodes, with_a_tail
from torch_cvar.evaluation._layout import number, rounded, short_count, with_interval
from torch_cvar.evaluation._plots import (
    IMAGE_TYPES,
    draw_curves,
    draw_frontier,
    draw_history,
    draw_returns,
    finish,
    new_figure,
)
from torch_cvar.evaluation._progress import OnStandardError, showing_progress
from torch_cvar.evaluation._replays import (
    Replay,
    evaluate_with_replays,
    replay,
    running_returns,
    warn_unless_repeated,
)
from torch_cvar.evaluation._seeds import estimate_of, seeds_summary
from torch_cvar.evaluation._tables import (
    closing_table,
    conditions_table,
    difference_table,
    evaluation_table,
    scope_of_verdicts,
    seeds_table,
    worst_table,
)
from torch_cvar.evaluation._tail_plots import running_figure, tail_figure

__all__ = [
    "ENOUGH",
    "IMAGE_TYPES",
    "CannotRender",
    "EpisodeId",
    "Evaluation",
    "Film",
    "OnStandardError",
    "Origin",
    "Replay",
    "closing_table",
    "conditions_table",
    "difference",
    "difference_table",
    "draw_curves",
    "draw_frontier",
    "draw_history",
    "draw_returns",
    "episodes_within",
    "estimate_of",
    "evaluate",
    "evaluate_episodes",
    "evaluate_with_replays",
    "evaluation_table",
    "finish",
    "frontier_figure",
    "frontier_points",
    "frontier_table",
    "new_figure",
    "number",
    "replay",
    "rounded",
    "running_figure",
    "running_returns",
    "scope_of_verdicts",
    "seeds_summary",
    "seeds_table",
    "short_count",
    "showing_progress",
    "tail_figure",
    "tail_shares",
    "warn_unless_repeated",
    "with_a_tail",
    "with_interval",
    "worst_table",
]
