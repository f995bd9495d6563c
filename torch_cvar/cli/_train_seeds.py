"""`torch-cvar train --seeds`: a run for each seed, in parallel where there are cores."""

import multiprocessing
import os
import shlex
import signal
import sys
import threading
import time
from collections import defaultdict
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from pathlib import Path
from typing import Any

from rich.console import Console

from torch_cvar.algorithms import launch_id
from torch_cvar.cli._messages import show_warnings_plainly
from torch_cvar.evaluation import closing_table, showing_progress
from torch_cvar.runs import (
    SUMMARY,
    Config,
    OptionError,
    Run,
    available_threads,
    read_config,
    rules_of,
)
from torch_cvar.training import (
    ProgressLine,
    discard_if_none_started,
    folder_of_seeds,
    lay_out_seeds,
    train,
    wrapped,
)

_GRACE_SECONDS = 2  # For a run to save, once its parent process is gone.
_Job = tuple[Path, Config, dict[str, Any]]  # A seed's folder, its options, and those for `train`.


def train_seeds(
    seeds: tuple[int, ...] = (),
    run_dir: Path | None = None,
    resume: bool = False,
    threads: int | None = None,
    device: str = "cpu",
    **options: Any,
) -> None:
    if launch_id() is not None:
        raise OptionError("--seeds starts processes of its own. Under torchrun, give one --seed")
    if "seed" in options:
        raise OptionError(f"{run_dir} holds a run for each seed: choose among them with --seeds")
    cores, directory = available_threads(threads), folder_of_seeds(run_dir, options, resume=resume)
    configs = lay_out_seeds(directory, seeds, options, resume=resume)
    left = {folder: config for folder, config in configs.items() if not _is_done(folder, config)}
    workers = max(min(cores, len(left)), 1)
    # An environment that is a function is called only if the user names it, and not the run.
    launch = {"env": options.get("env"), "threads": cores // workers, "device": device}
    if left:
        names = ", ".join(str(config.seed) for config in left.values())
        print(f"Training seeds {names} in {directory}, {workers} at a time", flush=True)
    try:
        _train_all([(folder, config, launch) for folder, config in left.items()], workers)
    except Exception:
        discard_if_none_started(directory)
        raise
    except BaseException:
        command = shlex.join(["torch-cvar", "train", "--run-dir", str(directory), "--resume"])
        print(f"Every seed is saved. To go on: {command}")
        raise
    _report(directory, {f"seed {config.seed}": Run(folder) for folder, config in configs.items()})


def _is_done(folder: Path, config: Config) -> bool:
    if not (folder / SUMMARY).exists() or read_config(folder) != config:
        return False
    summary = Run(folder).summary
    return summary is not None and not summary.get("stopped_early")


def _train_one(folder: Path, config: Config, launch: dict[str, Any]) -> None:
    line = ProgressLine(config)
    changes = {name: getattr(config, name) for name in rules_of(Config, "adjustable")}

    def report(figures: dict[str, float]) -> None:
        if text := line.update(figures):
            sys.stdout.write(f"seed {config.seed}  {text}\n")  # In one piece, as others write too.
            sys.stdout.flush()

    with showing_progress(lambda text: None):
        train(run_dir=folder, resume=True, quiet=True, callback=report, **launch, **changes)


def _train_all(jobs: list[_Job], workers: int) -> None:
    if workers == 1:
        for job in jobs:
            _train_one(*job)
        return
    others, running = multiprocessing.active_children(), set[Future[None]]()
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker) as pool:
        try:
            while jobs or running:
                while jobs and len(running) < workers:  # A queued job could not be called back.
                    running.add(pool.submit(_train_one, *jobs.pop(0)))
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for future in done:
                    future.result()
        except BaseException:
            for worker in {*multiprocessing.active_children()} - {*others}:
                worker.terminate()  # A run that gets this signal ends its iteration and saves.
            raise
        finally:
            signal.signal(signal.SIGTERM, before)


def _start_worker() -> None:
    def stop_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_GRACE_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent passes Ctrl-C on.
    threading.Thread(target=stop_with_parent, daemon=True).start()
    show_warnings_plainly()


def _report(directory: Path, runs: dict[str, Run]) -> None:
    """Each seed's closing evaluation played episodes of its own."""
    console, summaries = Console(highlight=False), {k: v.summary or {} for k, v in runs.items()}
    console.print(closing_table({name: each["greedy"] for name, each in summaries.items()}))
    print()
    verdicts = {run.config["seed"]: (run.summary or {}).get("verdict", []) for run in runs.values()}
    print(wrapped(_merged(verdicts), console.width))
    folder = shlex.quote(str(directory))
    print(f"Judge the seeds together with: torch-cvar evaluate {folder}")
    print(f"See the runs with: tensorboard --logdir {folder}")


def _merged(verdicts: dict[int, list[str]]) -> list[str]:
    """Each seed's first sentence, and then each piece of advice once, with the seeds it is for."""
    results, advised = [], defaultdict[str, list[int]](list)
    for seed, verdict in verdicts.items():
        results += [f"Seed {seed}: {sentence}" for sentence in verdict[:1]]
        for sentence in verdict[1:]:
            advised[sentence].append(seed)
    return results + [
        f"{'Seeds' if seeds[1:] else 'Seed'} {', '.join(map(str, seeds))}: {sentence}"
        for sentence, seeds in advised.items()
    ]
