"""Where a run's figures go: its history, TensorBoard, the checkpoint and the terminal."""

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_cvar.evaluation import Evaluation
from torch_cvar.runs import SUMMARY, open_board, write_checkpoint, write_config, write_json
from torch_cvar.training._display import Display
from torch_cvar.training._session import Session


class Recorder:
    """Keeps the history, which is all that a rank other than the first records."""

    def __init__(self, session: Session) -> None:
        self._session = session

    def record(self, scalars: dict[str, float], samples: dict[str, Tensor]) -> None:
        for name, value in scalars.items():
            self._session.history[name].append((self._session.iteration, value))

    def save(self, *, at_once: bool) -> None: ...

    def say_how_to_resume(self) -> None: ...

    def finish(self, sampled: Evaluation, greedy: Evaluation) -> None: ...


class FolderRecorder(Recorder):
    def __init__(self, session: Session, directory: Path, quiet: bool, cleanup: ExitStack) -> None:
        super().__init__(session)
        self._directory, self._saved_at = directory, time.monotonic()
        write_config(directory, session.config)
        write_checkpoint(directory, session.checkpoint())
        if not session.finished:  # A run that is being extended has outgrown its summary.
            (directory / SUMMARY).unlink(missing_ok=True)
        self._board = cleanup.enter_context(
            open_board(directory, session.config, session.iteration)
        )
        self._display = cleanup.enter_context(Display(session, directory, quiet))

    def record(self, scalars: dict[str, float], samples: dict[str, Tensor]) -> None:
        super().record(scalars, samples)
        for name, value in scalars.items():
            self._board.add_scalar(name, value, self._session.iteration)
        for name, values in samples.items():
            self._board.add_histogram(name, values, self._session.iteration, bins=50)  # type: ignore[arg-type]
        self._display.update()

    def save(self, *, at_once: bool) -> None:
        if at_once or time.monotonic() - self._saved_at >= self._session.config.checkpoint_seconds:
            self._board.flush()  # First, so that no crash can leave a gap before the checkpoint.
            write_checkpoint(self._directory, self._session.checkpoint())
            self._saved_at = time.monotonic()

    def say_how_to_resume(self) -> None:
        self._display.say(
            f"Saved at iteration {self._session.iteration}. To go on: "
            f"torch-cvar train --run-dir {self._directory} --resume"
        )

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
