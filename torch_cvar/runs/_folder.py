"""The files of a run folder. docs/runs.md describes the format."""

import functools
import io
import itertools
import json
import os
import pickle
import secrets
import shutil
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

import filelock
import torch
from PIL import Image

from torch_cvar._errors import OptionError, first_line
from torch_cvar._text import shell_command
from torch_cvar.runs._commands import path_word
from torch_cvar.runs._config import Config, checked_options
from torch_cvar.runs._errors import RunError, reading
from torch_cvar.runs._migrations import migrated_checkpoint, migrated_options, migrated_summary
from torch_cvar.runs._seeds import CONFIG, is_run_folder, seed_folders

FORMAT_VERSION = 4
POLICY, CHECKPOINT, SUMMARY = "policy.pt", "checkpoint.pt", "summary.json"
FRONTIER, TRADE_OFF = "frontier.png", "limits.png"
_RUN_FILES, _EARLIER = (CONFIG, POLICY, CHECKPOINT, SUMMARY, FRONTIER, TRADE_OFF), "before-resume"
_NEEDED_KEYS = {"iteration", "env_steps", "shapes", "policy", "history"}
# The keys are listed, so that no new part of a checkpoint is shared by accident.
_POLICY_KEYS = _NEEDED_KEYS | {"statistics", "tail_caps", "best", "result", "split"}


def _temporary_beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.partial")


def write_atomically(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    """Whenever the process dies, `path` holds either its old contents or the whole new ones.

    A symbolic link at `path` is replaced, and never written through.
    """
    partial = _temporary_beside(path)
    try:
        with partial.open("xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:  # torch.save reports a full disk as a RuntimeError.
        raise RunError(f"cannot write {path}: {error}") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def remove_temporary_files(directory: Path) -> None:
    """Those that a killed process left in a run's folder. The caller must hold its lock."""
    for name in _RUN_FILES:
        for path in directory.glob(f".{name}*.partial"):
            with suppress(OSError):
                path.unlink()


def keep_copy(directory: Path) -> Path:
    """Copy the run as it is into a new subfolder, which opens as a run of its own."""
    names = (directory / f"{_EARLIER}-{number}" for number in itertools.count(1))
    kept = next(name for name in names if not os.path.lexists(name))
    partial = _temporary_beside(kept)
    try:
        partial.mkdir()
        for path in filter(Path.exists, (directory / name for name in _RUN_FILES)):
            if path.is_symlink():  # Its target must not be drawn into a folder that is passed on.
                (partial / path.name).symlink_to(path.resolve())
                continue
            with path.open("rb") as source:
                write_atomically(partial / path.name, functools.partial(shutil.copyfileobj, source))
        partial.rename(kept)
    except OSError as error:
        raise RunError(f"cannot keep a copy of the run in {kept}: {error}") from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return kept


def write_json(path: Path, contents: dict[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION} | contents, indent=2) + "\n"
    write_atomically(path, lambda file: file.write(text.encode()))


def _pop_version(path: Path, contents: Any) -> int:
    version = contents.pop("format_version", None) if isinstance(contents, dict) else None
    if type(version) is not int or version < 1:
        raise RunError(f"{path} is not a torch-cvar file: it has no format version")
    if version > FORMAT_VERSION:
        raise RunError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade torch-cvar"
        )
    return version


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(contents := dict(pairs)) < len(pairs):
        raise ValueError("a key appears twice")
    return contents


def read_summary(directory: Path) -> dict[str, Any]:
    return migrated_summary(*read_versioned(directory / SUMMARY))


def read_versioned(path: Path) -> tuple[dict[str, Any], int]:
    try:
        contents = json.loads(path.read_bytes(), object_pairs_hook=_unique)
        return contents, _pop_version(path, contents)
    except OSError as error:
        raise RunError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise RunError(f"{path} is damaged: {error}") from error


def write_config(directory: Path, config: Config) -> None:
    write_json(directory / CONFIG, asdict(config))


def read_config(directory: Path) -> Config:
    path = directory / CONFIG
    if seeds := seed_folders(directory):
        example = next(iter(seeds.values()))
        raise RunError(f"{directory} holds a run for each seed. Name one, such as {example}")
    if not is_run_folder(directory):
        raise RunError(f"there is no run in {directory}: it has no {CONFIG}")
    options, version = read_versioned(path)
    try:
        options = checked_options(migrated_options(options, version), limited=False)
    except OptionError as error:
        raise RunError(f"{path} is damaged: {error}") from error
    if missing := asdict(Config()).keys() - options.keys():
        raise RunError(f"{path} is damaged: it lacks {', '.join(sorted(missing))}")
    return Config(**options)


def write_checkpoint(directory: Path, contents: dict[str, Any]) -> None:
    """The checkpoint is whole in itself, so a process may die between the two files."""
    for name, keys in (CHECKPOINT, contents), (POLICY, sorted(_POLICY_KEYS)):
        stamped = {"format_version": FORMAT_VERSION} | {key: contents[key] for key in keys}
        write_atomically(directory / name, functools.partial(torch.save, stamped))


def has_policy(directory: Path) -> bool:
    return (directory / POLICY).exists() or (directory / CHECKPOINT).exists()


def read_policy(directory: Path) -> dict[str, Any]:
    """All but what only a resume needs. Before format 4, that was in the checkpoint too."""
    if (directory / POLICY).exists() or not has_policy(directory):
        return _read_tensors(directory / POLICY, _NEEDED_KEYS)
    return read_checkpoint(directory)


def check_imitated(directory: Path, config: Config, stored: dict[str, Any]) -> None:
    """Until a run has imitated its rule, its weights are random, and must not pass for the rule."""
    if config.imitates and not stored["env_steps"]:
        raise RunError(
            f"the run in {directory} has no policy yet, since it has not finished imitating its "
            "rule. If it was stopped, finish it with --resume and the same --init-from"
        )


def read_checkpoint(directory: Path) -> dict[str, Any]:
    if (directory / POLICY).exists() and not (directory / CHECKPOINT).exists():
        raise RunError(
            f"the run in {directory} has no {CHECKPOINT}, so it cannot resume. To train on from "
            f"its policy, start a new run with {shell_command('--init-from', path_word(directory))}"
        )
    return _read_tensors(directory / CHECKPOINT, _NEEDED_KEYS | {"seconds", "learner"})


def _read_tensors(path: Path, keys: set[str]) -> dict[str, Any]:
    try:
        with path.open("rb") as file:  # Opened once, as a live run may replace it meanwhile.
            if zipfile.ZipFile(file).testzip():  # torch.load would not notice a changed weight.
                raise ValueError("its checksum does not match")
            file.seek(0)
            contents = torch.load(file, map_location="cpu", weights_only=True)
    except FileNotFoundError:
        raise RunError(f"the run in {path.parent} has no {path.name}") from None
    except PermissionError as error:
        raise RunError(f"cannot read {path}: {error.strerror}") from error
    except pickle.UnpicklingError as error:
        raise RunError(
            f"{path} is damaged, or is not a run's file: it holds more than plain data"
        ) from error
    except Exception as error:
        raise RunError(f"{path} is damaged, or is not a run's file: {first_line(error)}") from error
    version = _pop_version(path, contents)
    if missing := keys - contents.keys():
        raise RunError(f"{path} is damaged: it lacks {', '.join(sorted(missing))}")
    return migrated_checkpoint(contents, version)


def is_unused(directory: Path) -> bool:
    """Whether a new run here would overwrite nothing. Hidden files are locks and the like."""
    with reading(directory):
        if not directory.exists():
            return True
        return directory.is_dir() and all(path.name.startswith(".") for path in directory.iterdir())


@contextmanager
def locked(directory: Path, name: str = ".lock") -> Iterator[None]:
    """Hold the folder. The system frees the lock when its process dies, however it dies."""
    lock = filelock.FileLock(path := directory / name)
    try:
        if path.is_symlink():  # Taking the lock could empty its target.
            raise RunError(f"{path} is a symbolic link: remove it")
        directory.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise RunError(f"another process is training in {directory}") from None
    except OSError as error:
        raise RunError(f"cannot write to {directory}: {error.strerror}") from error
    try:
        yield
    finally:
        lock.release()


def write_figure(path: Path, figure: Any) -> None:
    def write(file: IO[bytes]) -> None:
        kind = path.suffix[1:].lower()
        if kind != "gif":
            figure.savefig(file, format=kind)
            return
        figure.savefig(picture := io.BytesIO(), format="png")
        Image.open(picture).save(file, "GIF")

    write_atomically(path, write)
