"""Where a run's figures go: its history, TensorBoard, the checkpoint and the summary."""

import time
from contextlib import ExitStack
from pathlib import Path

from torch_cvar.algorithms import Report
from torch_cvar.evaluation import (
    Evaluation,
    frontier_figure,
    tail_figure,
    tail_shares,
    trade_off_figure,
)
from torch_cvar.risk import Warner
from torch_cvar.runs._board import BASELINE_LOG, HEADLINE, LIMIT_LOG, PART_LOGS, Board
from torch_cvar.runs._folder import (
    FRONTIER,
    SUMMARY,
    TRADE_OFF,
    write_checkpoint,
    write_figure,
    write_json,
)
from torch_cvar.runs._tags import cost_tags, evaluation_tags
from torch_cvar.runs.training._baseline import baseline_of
from torch_cvar.runs.training._claim import store_options
from torch_cvar.runs.training._closing import Closing
from torch_cvar.runs.training._session import Session
from torch_cvar.runs.training._summary import summary_of
from torch_cvar.runs.training._verdict import Verdict


class Recorder:
    """Keeps the history, which is all that a rank other than the first records."""

    def __init__(self, session: Session) -> None:
        self._session = session

    def record(self, scalars: dict[str, float], report: Report) -> None:
        self._session.history.add(self._session.iteration, scalars)

    def record_evaluation(self, results: dict[str, Evaluation]) -> dict[str, float]:
        """`results` are those of `validate`."""
        scalars: dict[str, float] = {}
        for play, result in results.items():
            for figure in "mean", "var", "cvar", *["cut"] * bool(result.cut):
                ends = getattr(result, f"{figure}_interval") if figure in ("mean", "cvar") else ()
                values = getattr(result, figure), *(ends or ())
                scalars |= zip(evaluation_tags(play, figure), values, strict=False)
            for name, cost in result.costs.items():
                values = cost.cvar, *(cost.cvar_interval or ())
                scalars |= zip(cost_tags(play, name), values, strict=False)
            if result.lengths is not None:
                scalars[evaluation_tags(play, "length")[0]] = result.lengths.double().mean().item()
        self._session.history.add(self._session.iteration, scalars)
        return scalars

    def record_baseline(self) -> None:
        """Extend the lines of any limits, and of any rule or starting policy, to the present."""

    def save(self, *, at_once: bool) -> None: ...

    def how_to_resume(self) -> str:
        return "The first rank has saved the run."

    def finish(self, closing: Closing) -> list[str]:
        """It gives the closing sentences."""
        return []


class FolderRecorder(Recorder):
    """
    Attributes:
        earlier: Where a copy of the run was made, before this process changed it.
    """

    def __init__(self, session: Session, directory: Path, cleanup: ExitStack) -> None:
        super().__init__(session)
        self._directory = directory
        self.earlier = store_options(directory, session.config, finished=session.finished)
        self._write_checkpoint()
        self._board = cleanup.enter_context(Board(directory, session.config, session.log_step))
        # As runs of their own, since TensorBoard draws one line of each run in a chart.
        self._parts = {
            name: cleanup.enter_context(Board(directory / name, None, session.log_step))
            for name in PART_LOGS * bool(session.scenarios)
        }
        self._cleanup, self._baseline = cleanup, list[tuple[Board, Evaluation]]()
        self._limits = (
            [cleanup.enter_context(Board(directory / LIMIT_LOG, None, session.log_step - 1))]
            if session.config.limits
            else []
        )

    def record(self, scalars: dict[str, float], report: Report) -> None:
        super().record(scalars, report)
        step = self._session.log_step
        self._board.add_scalars(scalars | {"speed/iteration": self._session.iteration}, step)
        self._board.add_histogram("returns/batch", report.returns, step, report.weights)

    def record_evaluation(self, results: dict[str, Evaluation]) -> dict[str, float]:
        scalars, step = super().record_evaluation(results), self._session.log_step
        self._board.add_scalars(scalars, step)
        for result in results.values():
            board = self._parts.get(result.part or "", self._board)
            board.add_headline(result.play(), result, step)
        self.record_baseline()
        greedy, result = results["greedy"], results["sampled"]
        self._board.add_histogram("returns/greedy", greedy.returns, step, greedy.weights())
        self._board.add_histogram("returns/evaluation", result.returns, step, result.weights())
        shares = tail_shares(result.returns.numpy(), result.weights(), result.var, result.alpha)
        counts = shares[shares > 0] * result.alpha * result.episodes
        self._board.add_histogram(
            "returns/evaluation_tail", result.returns[shares > 0], step, counts
        )
        return scalars

    def record_baseline(self) -> None:
        session = self._session
        if not self._baseline and (result := baseline_of(session, "validation")):
            board = Board(self._directory / BASELINE_LOG, None, session.log_step - 1)
            self._baseline.append((self._cleanup.enter_context(board), result))
        for board, result in self._baseline:
            board.add_line(result, session.log_step)
        for board in self._limits:
            board.add_limits(session.config.limited_costs, session.log_step)

    def save(self, *, at_once: bool) -> None:
        if at_once or time.monotonic() - self._saved_at >= self._session.config.checkpoint_seconds:
            # First, so that no crash can leave a gap before the checkpoint.
            for board in self._board, *self._parts.values():
                board.flush()
            self._write_checkpoint()

    def how_to_resume(self) -> str:
        command = self._session.resume_command(self._directory)
        if self._session.awaits_imitation:
            return f"The imitation was not finished, and will start anew. To go on: {command}"
        return f"Saved at iteration {self._saved}. To go on: {command}"

    def finish(self, closing: Closing) -> list[str]:
        session, board, result = self._session, self._board, closing.result
        verdict, step = Verdict(session, closing, self._directory).sentences(), session.log_step
        self._end_curves(closing)
        self.save(at_once=True)
        summary = summary_of(session, closing, verdict)
        if causes := summary.get("tail_conditions"):
            board.add_table(f"{HEADLINE}/conditions", causes, step)
        if closing.frontier:
            write_figure(self._directory / FRONTIER, figure := frontier_figure(closing.frontier))
            board.add_figure(f"{HEADLINE}/frontier", figure, step)
        if trade_off := closing.choice.trade_off:
            figure = trade_off_figure(trade_off, result, session.config.main_figure)
            write_figure(self._directory / TRADE_OFF, figure)
            board.add_figure(f"{HEADLINE}/limits", figure, step)
        write_json(self._directory / SUMMARY, summary)
        if summary["worst"]:
            board.add_table(f"{HEADLINE}/worst episodes", summary["worst"], step)
        for name, rows in summary.get("worst_by_cost", {}).items():
            board.add_table(f"{HEADLINE}/worst episodes by {name}", rows, step)
        board.add_sentences(f"{HEADLINE}/verdict", verdict, step)
        try:
            if result.episodes > 1:
                board.add_figure(f"{HEADLINE}/tail", tail_figure(result, result.play()), step)
        except (ArithmeticError, ValueError) as error:  # No picture is worth a run.
            Warner()(f"The tail could not be drawn for TensorBoard: {error}")
        board.flush()
        return verdict

    def _end_curves(self, closing: Closing) -> None:
        """Where steps were too few to evaluate the last iteration, its closing figures serve."""
        session = self._session
        if (
            session.history.at("greedy/mean", session.iteration) is not None
            or not session.iteration
        ):
            return
        last = {play: closing.others.get(play) for play in ("greedy", "sampled")}
        if session.finished and all(last.values()):
            self.record_evaluation({play: each for play, each in last.items() if each})
        else:
            self.record_baseline()

    def _write_checkpoint(self) -> None:
        checkpoint = self._session.checkpoint()
        write_checkpoint(self._directory, checkpoint)
        self._saved, self._saved_at = checkpoint["iteration"], time.monotonic()
