import gc
import multiprocessing
import os
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
from hypothesis import HealthCheck, settings
from matplotlib.figure import Figure

from torch_cvar.evaluation import tail_figure

_CLOSING_PICTURE = "torch_cvar.runs.training._recorder.tail_figure"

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


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would go through all that has been imported.


@pytest.fixture(autouse=True, scope="session")
def _blank_picture():
    """A run's closing picture is slow to draw, and few tests look at it."""
    with patch(_CLOSING_PICTURE, lambda *_: Figure((1, 1))):
        yield


@pytest.fixture
def _real_picture(monkeypatch):
    monkeypatch.setattr(_CLOSING_PICTURE, tail_figure)
