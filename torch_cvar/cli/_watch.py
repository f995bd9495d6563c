"""`torch-cvar watch`."""

from dataclasses import dataclass
from pathlib import Path

from tyro.conf import Positional

from torch_cvar.cli._parsing import check_sampling, output_path, parse
from torch_cvar.evaluation import CannotRender, write_replay
from torch_cvar.runs import OptionError, Run


@dataclass(frozen=True)
class _Flags:
    """Write a GIF of the median episode beside one from the middle of the tail."""

    run_dir: Positional[Path]
    """The run's folder."""
    episodes: int = 200
    """Fresh episodes to choose the two from."""
    alpha: float | None = None
    """The mass of the worst tail. None is the run's."""
    seed: int = 0
    """Fixes the episodes."""
    greedy: bool = False
    """Take each step's likeliest action."""
    max_frames: int = 1000
    """Longer episodes skip frames."""
    output: Path | None = None
    """None is watch.gif in the run's folder."""


def run(arguments: list[str]) -> None:
    flags = parse(_Flags, "watch", arguments)
    check_sampling(flags)
    if flags.max_frames < 2:
        raise OptionError(f"--max-frames must be at least 2, got {flags.max_frames}")
    stored = Run(flags.run_dir)
    output = output_path(flags.output or flags.run_dir / "watch.gif", ".gif")
    alpha = flags.alpha or stored.config["alpha"]
    with stored.sampler() as sampler:
        try:
            typical, tail = write_replay(
                sampler, output, flags.episodes, alpha, flags.seed, flags.greedy, flags.max_frames
            )
        except CannotRender as error:
            raise OptionError(f"cannot draw {stored.config['env']}: {error}") from error
    print(f"Wrote {output}: a typical return of {typical:g}, and {tail:g} from the tail")
