"""A run's TensorBoard log."""

import json
import time
from dataclasses import asdict
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torch_cvar.runs._config import Config

_RISK = "(mean|var|cvar)$"
_LAYOUT = {
    "Risk": {
        "Fresh episodes": ["Multiline", [f"evaluation/{_RISK}"]],
        "Training batches": ["Multiline", [f"batch/{_RISK}"]],
        "Tail size": ["Multiline", ["batch/.*tail_size"]],
    },
    "Policy": {"Weights": ["Multiline", ["weights/.*"]]},
}


def open_board(directory: Path, config: Config, iteration: int) -> SummaryWriter:
    """A writer that hides whatever an earlier process logged after `iteration`."""
    # TensorBoard reads files in the order of their names, which tell the time in whole seconds.
    while any(directory.glob(f"events.out.tfevents.{int(time.time())}.*")):
        time.sleep(0.05)
    # Fresh runs purge too: TensorBoard takes the first marker that it meets for a mere start.
    writer = SummaryWriter(str(directory), purge_step=iteration + 1, flush_secs=5, max_queue=1000)
    settings = {
        name: value if isinstance(value, int | float | str) else json.dumps(value)
        for name, value in asdict(config).items()
    }
    # Not add_hparams: it opens a second event file, after which TensorBoard may drop the first.
    assert writer.file_writer is not None
    for summary in hparams(settings, {"evaluation/cvar": 0, "evaluation/mean": 0}):
        writer.file_writer.add_summary(summary)
    writer.add_custom_scalars(_LAYOUT)
    return writer
