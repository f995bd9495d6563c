"""`torch-cvar export`."""

from dataclasses import dataclass
from pathlib import Path

from tyro.conf import Positional

from torch_cvar.cli._parsing import Subject, output_path, parse
from torch_cvar.cli._policies import open_run


@dataclass(frozen=True)
class _Flags(Subject):
    """Write a run's result as a file that runs without this library."""

    run_dir: Positional[Path]
    """The run's folder."""
    output: Path | None = None
    """A .onnx file, or a .pt2 one for torch.export. None is policy.onnx in the run's folder."""


def run(arguments: list[str]) -> None:
    flags = parse(_Flags, "export", arguments)
    flags.check()
    stored = open_run(flags.run_dir)
    output = output_path(flags.output or flags.run_dir / "policy.onnx", ".onnx", ".pt2")
    inputs = stored.export(output, greedy=flags.plays_greedily, **flags.subject())
    gives = "outputs are `action` and `next_state`" if "state" in inputs else "output is `action`"
    print(f"Wrote {output}. Its {gives}, and its inputs are:")
    for name, example in inputs.items():
        shape = ", ".join(["batch", *map(str, example.shape[1:])])
        print(f"  {name}: {str(example.dtype).removeprefix('torch.')} ({shape})")
