"""Estimates with intervals, from fresh episodes."""

from torch_cvar.evaluation._candidates import DEFAULT_ALPHA, Candidate, evaluate
from torch_cvar.evaluation._causes import tail_shares
from torch_cvar.evaluation._closing_tables import closing_tables
from torch_cvar.evaluation._comparison import (
    Comparison,
    CostComparison,
    comparison_of,
    difference,
    estimate_of,
    joint_dependence,
    share_episodes,
    sign_of,
)
from torch_cvar.evaluation._cost_plots import draw_costs, draw_limit, trade_off_figure
from torch_cvar.evaluation._cost_tables import cost_tables, figure_name, trade_off_table
from torch_cvar.evaluation._costs import CostEvaluation
from torch_cvar.evaluation._dependence import Dependence
from torch_cvar.evaluation._estimates import Evaluation
from torch_cvar.evaluation._films import Film
from torch_cvar.evaluation._frontier import frontier_figure, frontier_points, frontier_table
from torch_cvar.evaluation._groups import plain_rows
from torch_cvar.evaluation._headings import episodes_text, repeats_advice, scenarios_text
from torch_cvar.evaluation._ids import BatchId, EpisodeId, is_id
from torch_cvar.evaluation._intervals import ENOUGH, Z
from torch_cvar.evaluation._judging import (
    check_tail,
    evaluate_episodes,
    pilot_episodes,
    schedule_of,
)
from torch_cvar.evaluation._layout import contrasted, number, rounded, short_count, with_interval
from torch_cvar.evaluation._plots import (
    IMAGE_TYPES,
    as_text,
    draw_curves,
    draw_frontier,
    draw_history,
    draw_returns,
    finish,
    new_figure,
)
from torch_cvar.evaluation._progress import ProgressBar
from torch_cvar.evaluation._replays import Replay, replay, running_returns, warn_unless_repeated
from torch_cvar.evaluation._seeds import seeds_summary
from torch_cvar.evaluation._tables import (
    conditions_table,
    difference_table,
    evaluation_table,
    parts_table,
    scope_of_verdicts,
    seeds_table,
    shows_a_tail,
    worst_table,
)
from torch_cvar.evaluation._tail_plots import running_figure, tail_figure
