"""A file that `export` wrote. docs/shipping.md lists its inputs."""

from pathlib import Path

import numpy as np
import torch

from torch_cvar._errors import EnvError, PolicyError, first_line
from torch_cvar.environments import Environments
from torch_cvar.policies._exported_file import ExportedFile
from torch_cvar.policies._inputs import PolicyInputs
from torch_cvar.policies._noise import ActionNoise
from torch_cvar.policies._standalone import file_inputs
from torch_cvar.policies.outside._base import OutsidePolicy
from torch_cvar.policies.outside._checked_actions import rows_of_parts


class ExportedPolicy(OutsidePolicy):
    def __init__(self, path: Path) -> None:
        super().__init__()
        try:
            self._file = ExportedFile(path.read_bytes(), onnx=path.suffix.lower() == ".onnx")
        except ModuleNotFoundError as error:
            raise PolicyError(f"to run {path}, pip install onnx onnxruntime") from error
        except Exception as error:
            raise PolicyError(f"cannot load {path}: {first_line(error)}") from error
        known = {"observation", "return_so_far", "step", "costs_so_far", "action_mask"}
        known |= {"state"} if self._file.state_size else set()
        if "observation" not in self._file.inputs or not known.issuperset(self._file.inputs):
            raise PolicyError(
                f"{path} takes {', '.join(self._file.inputs)}, so torch-cvar did not export it. "
                "Call it from a function of one observation, and judge that"
            )
        self._path, self.plays_sampled = path, self._file.samples
        self.uses_progress = "return_so_far" in self._file.inputs
        self.cost_names, self.trained_limits = self._file.cost_names, self._file.limits
        self._states = torch.zeros(0, self._file.state_size, dtype=torch.float64)  # By copy.

    def check_fit(self, envs: Environments) -> None:
        try:
            envs.statistics.hold([])  # No policy is exported from under a normaliser.
            if self._file.spaces is not None:
                self._file.spaces.check(envs.encoder, envs.actions)
        except EnvError as error:
            raise self._misfit(error) from error

    def act(
        self, inputs: PolicyInputs, noise: ActionNoise, greedy: bool, envs: Environments
    ) -> np.ndarray:
        if greedy == self.plays_sampled:
            own, other = ("sampled", "greedy") if greedy else ("greedy", "sampled")
            raise PolicyError(f"{self._path} holds only {own} play. For {other} play, name its run")
        count, masks = len(inputs.encoded), inputs.masks
        if masks is None:
            masks = np.ones((count, sum(envs.actions.sizes)), bool)
        parts = map(torch.from_numpy, (inputs.encoded, inputs.state.shown_to(self), masks))
        named = file_inputs(envs.encoder, *parts)
        if self._file.state_size:
            named["state"] = self._state_of(inputs)
        normals = None if greedy else noise.normals(inputs, envs.actions.width)
        try:
            chosen, *states = self._file({name: named[name] for name in self._file.inputs}, normals)
            columns = chosen.reshape(count, envs.actions.width)
        except Exception as error:
            raise self._misfit(first_line(error)) from error
        if states:
            self._states[inputs.copies] = torch.from_numpy(states[0])
        # Of the actions, this is all that a file with no stored spaces shows.
        space = envs.actions.space
        if (chosen.dtype.kind == "f") != (space.dtype is None or space.dtype.kind == "f"):
            raise self._misfit(f"it gives actions of {chosen.dtype}, which are not in {space}")
        spaces = [space for space, _, _ in envs.actions.layout()]
        edges = np.cumsum([int(np.prod(space.shape)) for space in spaces])[:-1]
        pairs = zip(np.split(columns, edges, 1), spaces, strict=True)
        rows = rows_of_parts(envs.actions, [part.reshape(count, *s.shape) for part, s in pairs])
        firsts = np.cumsum([0, *envs.actions.sizes])[:-1]
        chosen = rows[:, : len(firsts)].astype(np.intp) + firsts
        if not np.take_along_axis(masks, chosen, 1).all():
            raise self._misfit("it took a masked action. Export it in an environment with masks")
        return rows

    def _state_of(self, inputs: PolicyInputs) -> torch.Tensor:
        if (missing := inputs.copies.max() + 1 - len(self._states)) > 0:
            self._states = torch.nn.functional.pad(self._states, (0, 0, 0, missing))
        self._states[inputs.copies[inputs.state.steps == 0]] = 0
        return self._states[inputs.copies]

    def _misfit(self, reason: object) -> PolicyError:
        return PolicyError(f"{self._path} does not fit this environment's spaces: {reason}")
