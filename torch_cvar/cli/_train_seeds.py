"""`torch-cvar train --seeds`: a run for each seed, in parallel where there are cores."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from rich.console import Console

from torch_cvar._errors import OptionError
from torch_cvar._text import shell_command
from torch_cvar.algorithms import launch_id
from torch_cvar.cli._seed_process import train_seed
from torch_cvar.cli._seed_processes import train_in_processes
from torch_cvar.evaluation import closing_tables
from torch_cvar.runs import (
    SUMMARY,
    Run,
    available_threads,
    env_words,
    path_word,
    resume_command,
    seed_folders,
)
from torch_cvar.runs.training import SeedFolders, baseline_name, folder_of_seeds, wrapped


def train_seeds(
    seeds: tuple[int, ...] = (),
    run_dir: Path | None = None,
    resume: bool = False,
    threads: int | None = None,
    device: str = "cpu",
    vec_normalize: str | bool | None = None,
    **options: Any,
) -> None:
    if launch_id() is not None:
        raise OptionError("--seeds starts processes of its own. Under torchrun, give one --seed")
    if "seed" in options:
        raise OptionError(f"{run_dir} holds a run for each seed: choose among them with --seeds")
    cores, directory = available_threads(threads), folder_of_seeds(run_dir, options, resume=resume)
    # A function, as the environment or as a rule, is called only if the user names it.
    env = options.get("env")
    launch = {"env": env, "init_from": options.get("init_from"), "vec_normalize": vec_normalize}
    with SeedFolders(directory) as folders:
        folders.lay_out(seeds, options, resume=resume)
        for copy in folders.kept:
            print(f"The run as it was is kept in {copy}")
        left = {config.seed: path for path, config in folders.configs.items() if not _is_done(path)}
        try:
            _train_all(directory, left, cores, launch | {"device": device})
        except BaseException as error:
            if isinstance(error, Exception):
                folders.discard_unstarted()
            if seed_folders(directory):
                again = {"init_from": launch["init_from"]} if launch["init_from"] else {}
                print(f"Every seed is saved. To go on: {resume_command(directory, env, **again)}")
            raise
    runs = {f"seed {config.seed}": Run(folder) for folder, config in folders.configs.items()}
    _report(runs, baseline_name(next(iter(folders.configs.values()))))
    folder = path_word(directory)
    judging = shell_command("torch-cvar", "evaluate", folder, *env_words(env))
    print(f"Judge the seeds together with: {judging}")
    print(f"See the runs with: {shell_command('tensorboard', '--logdir', folder)}")


def _is_done(folder: Path) -> bool:
    summary = Run(folder).summary if (folder / SUMMARY).exists() else None
    return summary is not None and not summary.get("stopped_early")


def _train_all(directory: Path, seeds: dict[int, Path], cores: int, launch: dict[str, Any]) -> None:
    if not seeds:
        return
    at_once = min(cores, len(seeds))
    launch = launch | {"threads": cores // at_once}
    names = ", ".join(map(str, seeds))
    print(f"Training seeds {names} in {directory}, {at_once} at a time", flush=True)
    if at_once > 1:
        train_in_processes(seeds, launch, at_once)
        return
    for folder in seeds.values():
        train_seed(folder, launch)


def _report(runs: dict[str, Run], baseline: str) -> None:
    console = Console(highlight=False)
    console.print(
        *closing_tables({name: run.summary or {} for name, run in runs.items()}, baseline)
    )
    print()
    verdicts = {run.config["seed"]: (run.summary or {}).get("verdict", []) for run in runs.values()}
    print(wrapped(_merged(verdicts), console.width))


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
