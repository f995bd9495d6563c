"""Where a run's figures go: its history, TensorBoard, the checkpoint and the terminal."""

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torch_cvar.algorithms import Report
from torch_cvar.evaluation import (
    Evaluation,
    frontier_figure,
    frontier_points,
    tail_figure,
    tail_shares,
)
from torch_cvar.risk import Warner
from torch_cvar.runs._board import HEADLINE, Board
from torch_cvar.runs._folder import FRONTIER, SUMMARY, write_checkpoint, write_figure, write_json
from torch_cvar.runs._tags import evaluation_tags
from torch_cvar.runs.training._claim import store_options
from torch_cvar.runs.training._display import Display
from torch_cvar.runs.training._session import Session
from torch_cvar.runs.training._verdict import Verdict

_WORST = 10


class Recorder:
    """Keeps the history, which is all that a rank other than the first records."""

    def __init__(self, session: Session) -> None:
        self._session = session

    def record(self, scalars: dict[str, float], report: Report) -> None:
        self._session.history.add(self._session.iteration, scalars)

    def record_evaluation(self, results: dict[str, Evaluation]) -> dict[str, float]:
        """`results` are of greedy and of sampled play."""
        scalars: dict[str, float] = {}
        for play, result in results.items():
            for figure in "mean", "var", "cvar", *["cut"] * bool(result.cut):
                ends = getattr(result, f"{figure}_interval") if figure in ("mean", "cvar") else ()
                values = getattr(result, figure), *(ends or ())
                scalars |= zip(evaluation_tags(play, figure), values, strict=False)
            if result.lengths is not None:
                scalars[evaluation_tags(play, "length")[0]] = result.lengths.double().mean().item()
        self._session.history.add(self._session.iteration, scalars)
        return scalars

    def show_progress(self, figures: dict[str, float]) -> None: ...

    def save(self, *, at_once: bool) -> None: ...

    def how_to_resume(self) -> str:
        return "The first rank has saved the run."

    def say(self, message: str) -> None: ...

    def finish(self, results: dict[str, Evaluation], frontier: dict[float, Evaluation]) -> None: ...


class FolderRecorder(Recorder):
    def __init__(self, session: Session, directory: Path, quiet: bool, cleanup: ExitStack) -> None:
        super().__init__(session)
        self._directory = directory
        kept = store_options(directory, session.config, finished=session.finished)
        self._write_checkpoint()
        self._board = cleanup.enter_context(Board(directory, session.config, session.log_step))
        self._display = cleanup.enter_context(Display(session, directory, quiet))
        if kept:
            self.say(f"The run as it was is kept in {kept}")

    def record(self, scalars: dict[str, float], report: Report) -> None:
        super().record(scalars, report)
        step = self._session.log_step
        self._board.add_scalars(scalars | {"speed/iteration": self._session.iteration}, step)
        self._board.add_histogram("returns/batch", report.returns, step, report.weights)

    def record_evaluation(self, results: dict[str, Evaluation]) -> dict[str, float]:
        scalars, step = super().record_evaluation(results), self._session.log_step
        self._board.add_scalars(scalars, step)
        for play, result in results.items():
            headline = {f"CVaR at alpha = {result.alpha:g}": result.cvar, "mean": result.mean}
            self._board.add_headline(play, headline, step)
        greedy, result = results["greedy"], results["sampled"]
        self._board.add_histogram("returns/greedy", greedy.returns, step, greedy.weights())
        self._board.add_histogram("returns/evaluation", result.returns, step, result.weights())
        shares = tail_shares(result.returns.numpy(), result.weights(), result.var, result.alpha)
        counts = shares[shares > 0] * result.alpha * result.episodes
        self._board.add_histogram(
            "returns/evaluation_tail", result.returns[shares > 0], step, counts
        )
        return scalars

    def show_progress(self, figures: dict[str, float]) -> None:
        self._display.update(figures)

    def save(self, *, at_once: bool) -> None:
        if at_once or time.monotonic() - self._saved_at >= self._session.config.checkpoint_seconds:
            self._board.flush()  # First, so that no crash can leave a gap before the checkpoint.
            self._write_checkpoint()

    def how_to_resume(self) -> str:
        command = self._session.resume_command(self._directory)
        return f"Saved at iteration {self._saved}. To go on: {command}"

    def say(self, message: str) -> None:
        self._display.say(message)

    def finish(self, results: dict[str, Evaluation], frontier: dict[float, Evaluation]) -> None:
        session, greedy = self._session, results["greedy"]
        verdict, step = Verdict(session, results, self._directory).sentences(), session.log_step
        summary: dict[str, Any] = {
            "iterations": session.iteration,
            "env_steps": session.env_steps,
            "seconds": session.seconds,
            "verdict": verdict,
            "result": {"play": "greedy"} | greedy.as_dict(),
            "greedy": greedy.as_dict(),
            "sampled": results["sampled"].as_dict(),
            "weights": session.weights(),
            "worst": greedy.worst(_WORST),
            "stopped_early": not session.finished,
        }
        if "untrained" in results:
            summary["untrained"] = results["untrained"].as_dict()
        if session.best is not None:
            best = results.get("best", greedy).as_dict()
            summary["best"] = {"iteration": session.best["iteration"], "greedy": best}
        if causes := greedy.tail_conditions():
            summary["tail_conditions"] = causes
            self._board.add_table(f"{HEADLINE}/conditions", causes, step)
        if session.config.bound is not None:
            summary["bound_met"] = results["sampled"].cvar >= session.config.bound
            summary["greedy_bound_met"] = greedy.cvar >= session.config.bound
        if frontier:
            summary["frontier"] = frontier_points(frontier)
            write_figure(self._directory / FRONTIER, figure := frontier_figure(frontier))
            self._board.add_figure(f"{HEADLINE}/frontier", figure, step)
        write_json(self._directory / SUMMARY, summary)
        self._board.add_table(f"{HEADLINE}/worst episodes", summary["worst"], step)
        self._board.add_sentences(f"{HEADLINE}/verdict", verdict, step)
        try:
            if greedy.episodes > 1:
                self._board.add_figure(f"{HEADLINE}/tail", tail_figure(greedy, "greedy"), step)
        except (ArithmeticError, ValueError) as error:  # No picture is worth a run.
            Warner()(f"The tail could not be drawn for TensorBoard: {error}")
        self._board.flush()
        self._display.finish(results, frontier, verdict)

    def _write_checkpoint(self) -> None:
        checkpoint = self._session.checkpoint()
        write_checkpoint(self._directory, checkpoint)
        self._saved, self._saved_at = checkpoint["iteration"], time.monotonic()
