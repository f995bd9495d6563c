import multiprocessing
import os
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings
from matplotlib.figure import Figure

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")
torch.set_num_threads(1)
if sys.platform == "linux":  # Importing TorchRL would choose spawn, at seconds for each worker.
    multiprocessing.set_start_method("fork", force=True)
os.environ["PYTHONPATH"] = str(Path(__file__).parent)  # So that subprocesses find toy_envs.


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def _blank_picture(monkeypatch):
    """For tests of many runs that never look at the closing picture, which is slow to draw."""
    monkeypatch.setattr("torch_cvar.training._recorder.tail_figure", lambda *_: Figure((1, 1)))
