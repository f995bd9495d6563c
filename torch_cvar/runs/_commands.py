"""The commands that messages offer for copying."""

from pathlib import Path

from torch_cvar._options import flag
from torch_cvar._text import shell_command


def path_word(path: Path) -> str:
    """So that a command cannot read it as a flag or as a home folder."""
    return "./" * str(path).startswith(("-", "~")) + str(path)


def env_words(env: object) -> list[str]:
    """A run may not call a function by itself, so a command must name any file or module again."""
    in_module = isinstance(env, str) and (":" in env or env.endswith(".py"))
    return ["--env", str(env)] if in_module else []


def resume_command(directory: Path, env: object, **changes: object) -> str:
    """`env` is the environment that the user named for this run, if any."""
    more = [word for name, value in changes.items() for word in (flag(name), value)]
    start = "torch-cvar", "train", "--run-dir", path_word(directory), "--resume"
    return shell_command(*start, *env_words(env), *more)
