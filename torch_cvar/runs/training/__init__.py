"""The training loop, with its progress, its records and its closing sentences."""

from torch_cvar.runs.training._display import wrapped
from torch_cvar.runs.training._loop import exit_for
from torch_cvar.runs.training._outcome import baseline_name
from torch_cvar.runs.training._presets import RULE_FROM_PYTHON, given_again, new_config
from torch_cvar.runs.training._seeds import SeedFolders, folder_of_seeds
from torch_cvar.runs.training._train import finished_run, run_training, train
