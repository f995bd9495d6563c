"""Estimates with intervals, from fresh episodes."""

from torch_cvar.evaluation._estimates import Evaluation, evaluate
from torch_cvar.evaluation._plots import (
    IMAGE_TYPES,
    draw_curves,
    draw_frontier,
    draw_returns,
    finish,
    new_figure,
)
from torch_cvar.evaluation._replays import CannotRender, write_replay
from torch_cvar.evaluation._tables import evaluation_table, with_interval

__all__ = [
    "IMAGE_TYPES",
    "CannotRender",
    "Evaluation",
    "draw_curves",
    "draw_frontier",
    "draw_returns",
    "evaluate",
    "evaluation_table",
    "finish",
    "new_figure",
    "with_interval",
    "write_replay",
]
