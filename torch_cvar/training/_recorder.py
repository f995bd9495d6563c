"""Where a run's figures go: its history, TensorBoard, the checkpoint and the terminal."""

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_cvar.evaluation import Evaluation
from torch_cvar.runs import SUMMARY, Board, write_checkpoint, write_config, write_json
from torch_cvar.training._advice import resume_command
from torch_cvar.training._display import Display
from torch_cvar.training._session import Session


class Recorder:
    """Keeps the history, which is all that a rank other than the first records."""

    def __init__(self, session: Session) -> None:
        self._session = session

    def record(self, scalars: dict[str, float], samples: dict[str, Tensor]) -> None:
        self._session.history.add(self._session.iteration, scalars)

    def save(self, *, at_once: bool) -> None: ...

    def how_to_resume(self) -> str:
        return "The first rank has saved the run."

    def say(self, message: str) -> None: ...

    def finish(self, sampled: Evaluation, greedy: Evaluation) -> None: ...


class FolderRecorder(Recorder):
    def __init__(self, session: Session, directory: Path, quiet: bool, cleanup: ExitStack) -> None:
        super().__init__(session)
        self._directory = directory
        write_config(directory, session.config)
        self._write_checkpoint()
        if not session.finished:  # A run that is being extended has outgrown its summary.
            (directory / SUMMARY).unlink(missing_ok=True)
        self._board = cleanup.enter_context(Board(directory, session.config, session.iteration))
        self._display = cleanup.enter_context(Display(session, directory, quiet))

    def record(self, scalars: dict[str, float], samples: dict[str, Tensor]) -> None:
        super().record(scalars, samples)
        self._board.add_scalars(scalars, self._session.iteration)
        for name, values in samples.items():
            self._board.add_histogram(name, values, self._session.iteration)
        self._display.update()

    def save(self, *, at_once: bool) -> None:
        if at_once or time.monotonic() - self._saved_at >= self._session.config.checkpoint_seconds:
            self._board.flush()  # First, so that no crash can leave a gap before the checkpoint.
            self._write_checkpoint()

    def how_to_resume(self) -> str:
        command = resume_command(self._session, self._directory)
        return f"Saved at iteration {self._saved}. To go on: {command}"

    def say(self, message: str) -> None:
        self._display.say(message)

    def finish(self, sampled: Evaluation, greedy: Evaluation) -> None:
        session = self._session
        summary: dict[str, Any] = {
            "iterations": session.iteration,
            "env_steps": session.env_steps,
            "seconds": session.seconds,
            "sampled": sampled.as_dict(),
            "greedy": greedy.as_dict(),
            "weights": session.weights(),
        }
        if session.config.bound is not None:
            summary["bound_met"] = sampled.cvar >= session.config.bound
        write_json(self._directory / SUMMARY, summary)
        self._display.finish(sampled, greedy)

    def _write_checkpoint(self) -> None:
        checkpoint = self._session.checkpoint()
        write_checkpoint(self._directory, checkpoint)
        self._saved, self._saved_at = checkpoint["iteration"], time.monotonic()
