"""The training loop."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from torch_cvar._errors import EnvError
from torch_cvar.runs._errors import RunError
from torch_cvar.runs.training._closing import Closing
from torch_cvar.runs.training._display import Display
from torch_cvar.runs.training._progress import steps_left
from torch_cvar.runs.training._recorder import Recorder
from torch_cvar.runs.training._scenario_closing import ScenarioClosing
from torch_cvar.runs.training._session import Session
from torch_cvar.runs.training._start import begin
from torch_cvar.runs.training._validation import is_due, validate

Callback = Callable[[dict[str, float]], object]


@contextmanager
def _deferred_signals(acknowledge: Callable[[], None]) -> Iterator[list[int]]:
    """Note a first Ctrl-C or SIGTERM, so that the iteration can end. A second one acts at once."""
    received: list[int] = []
    on_main = threading.current_thread() is threading.main_thread()

    def note(number: int, frame: Any) -> None:
        # torchrun passes on a Ctrl-C that its workers got too, so that repeat is ignored.
        if received and time.monotonic() - times[0] > 0.5:
            raise exit_for(number)
        acknowledge()
        received.append(number)
        times.append(time.monotonic())

    times: list[float] = []
    before = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM) if on_main}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def exit_for(number: int) -> BaseException:
    return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)


def _iterate(session: Session, recorder: Recorder, display: Display) -> dict[str, float]:
    display.phase("", steps_left(session))
    started, progress = time.perf_counter(), session.progress
    report = session.learner.step(session.iteration, progress)
    if not all(param.isfinite().all() for param in session.policy.parameters()):
        raise FloatingPointError("the update made the weights infinite or NaN")
    seconds = time.perf_counter() - started
    session.count(report, seconds)
    speed = {
        "speed/env_steps": session.env_steps,
        "speed/seconds": session.seconds,
        "speed/steps_per_second": report.env_steps / seconds,
    }
    weights = {f"weights/{name}": value for name, value in session.weights().items()}
    scalars = report.scalars | speed | weights
    recorder.record(scalars, report)
    if is_due(session, progress):
        display.phase("evaluating", steps_left(session), evaluating=True)
        if results := validate(session):
            scalars |= recorder.record_evaluation(results)
    figures = {"iteration": session.iteration, "env_steps": session.env_steps} | scalars
    display.update(figures, steps_left(session))
    return figures


def _asks_to_stop(callback: Callback | None, figures: dict[str, float], session: Session) -> bool:
    return callback is not None and session.ranks.from_first(lambda: bool(callback(figures)))


def run_loop(
    session: Session,
    recorder: Recorder,
    display: Display,
    rule: nn.Module | None,
    callback: Callback | None,
) -> None:
    def save() -> None:
        session.commit()
        recorder.save(at_once=True)

    signals: list[int] = []
    try:
        if not session.has_begun:
            begin(session, rule, display, save)
        recorder.record_baseline()
        with _deferred_signals(display.acknowledge_signal) as signals:
            while not session.finished:
                figures = _iterate(session, recorder, display)
                session.commit()
                stopping = session.ranks.total(len(signals)) > 0
                if stopping:
                    signals.append(signal.SIGTERM)  # For a rank that got none itself.
                    raise exit_for(signals[0])
                recorder.save(at_once=session.finished)
                if _asks_to_stop(callback, figures, session):
                    recorder.save(at_once=True)
                    break
        display.phase("choosing the result", steps_left(session, ended=True), evaluating=True)
        kind = ScenarioClosing if session.scenarios else Closing
        closing = kind(session, lambda: display.rename_phase("closing evaluation"))
    except (RunError, MemoryError):
        raise
    except BaseException as error:
        recorder.save(at_once=True)
        if signals:  # The signal may have stopped the environment's own processes too.
            display.say(recorder.how_to_resume())
            raise exit_for(signals[0]) from None
        if isinstance(error, KeyboardInterrupt):  # Outside training, it acts at once.
            display.say(recorder.how_to_resume())
            raise
        advice = recorder.how_to_resume() if session.checkpoint()["env_steps"] else ""
        if isinstance(error, FloatingPointError) and not _raised_elsewhere(error):
            hint = (
                "" if isinstance(error, EnvError) else "If the step size is the cause, lower --lr. "
            )
            kept = advice and f"The last good checkpoint is kept. {advice}"
            when = "after training" if session.finished else f"in iteration {session.iteration + 1}"
            cause = ". ".join([str(error), *getattr(error, "__notes__", ())])
            message = f"stopped {when}: {cause}. {hint}{kept}"
            raise RunError(message.strip()) from error
        if advice:
            error.add_note(advice)
        raise
    session.commit_result(
        closing.best, is_last=closing.is_last, greedy=closing.choice.contender.greedy
    )
    display.finish(session.config, closing, recorder.finish(closing))


def _raised_elsewhere(error: BaseException) -> bool:
    """Whether it came from the user's environment or module, whose traceback they will want."""
    trace: Any = error.__traceback__
    while trace.tb_next:
        trace = trace.tb_next
    return not trace.tb_frame.f_globals.get("__name__", "").startswith(
        ("torch_cvar.", "cvar_envs.")
    )
