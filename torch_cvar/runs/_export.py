"""Writing a greedy policy as a file that runs without this library."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn
from torch.distributions import Distribution

from torch_cvar.interface import Environments, Outcome
from torch_cvar.runs._errors import OptionError
from torch_cvar.runs._folder import write_atomically

SUFFIXES = ".onnx", ".pt2"


class _Greedy(nn.Module):
    """From the inputs that docs/shipping.md lists to the action, as the environment takes it."""

    def __init__(self, policy: nn.Module, envs: Environments) -> None:
        super().__init__()
        self.policy, self._actions, self._shape = policy, envs.actions, envs.encoder.shape
        self._space: Any = envs.encoder.space

    def forward(
        self,
        observation: Tensor,
        return_so_far: Tensor | None = None,
        step: Tensor | None = None,
        action_mask: Tensor | None = None,
    ) -> Tensor:
        rows, space = observation.shape[0], self._space
        if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
            sizes = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec).tolist()
            given = observation.reshape(rows, -1) - torch.tensor(np.ravel(space.start).tolist())
            groups = [given[:, i, None] == torch.arange(size) for i, size in enumerate(sizes)]
            observation = torch.cat(groups, 1)
        inputs, progress = observation.reshape(rows, *self._shape).float(), None
        if return_so_far is not None and step is not None:
            progress = torch.stack([return_so_far, step], 1).double()
        mode = self._actions.of(self.policy, inputs, progress, action_mask).mode  # type: ignore[arg-type]
        return self._decoded(mode.reshape(rows, -1))

    def _decoded(self, chosen: Tensor) -> Tensor:
        parts = []
        for space, columns, start in self._actions.layout():
            values = chosen[:, columns]
            if start is None:
                low, high = (torch.tensor(x.ravel().tolist()) for x in (space.low, space.high))
                values = values if space.dtype.kind == "f" else values.round()
                values = torch.minimum(torch.maximum(values, low.to(values)), high.to(values))
            else:
                values = values + torch.tensor(start)
            parts.append(values.float() if space.dtype.kind == "f" else values.long())
        if (whole := self._actions.space).shape is None:  # A Dict or a Tuple.
            return torch.cat([part.float() for part in parts], 1)
        return parts[0].reshape(chosen.shape[0], *whole.shape)


def _examples(
    policy: nn.Module, envs: Environments, start: Outcome, rows: int
) -> dict[str, Tensor]:
    space: Any = envs.encoder.space
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        observation = torch.tensor(space.start).long()
    else:
        observation = torch.tensor(start.inputs[0]).float()
        observation = observation if space.shape is None else observation.reshape(space.shape)
    inputs = {"observation": observation}
    if getattr(policy, "uses_progress", False):
        inputs |= {"return_so_far": torch.tensor(0.0), "step": torch.tensor(0.0)}
    if start.masks is not None:
        inputs["action_mask"] = torch.tensor(start.masks[0])
    return {name: torch.stack([value] * rows) for name, value in inputs.items()}


def _start(envs: Environments) -> Outcome:
    """A first observation, with a mask if the environment gives one then or a few steps later."""
    pool, live = envs.pool(envs.block_size(1)), np.zeros(1, dtype=np.intp)
    first = outcome = pool.reset(1, 0, None)
    for _ in range(20):
        if outcome.masks is not None or outcome.ended[0]:
            break
        outcome = pool.step(live, envs.actions.idle(1, None))
    return first if outcome.masks is None or outcome.ended[0] else outcome


@contextmanager
def _tracing() -> Iterator[None]:
    """A distribution's checks branch on values, which no trace can. The exporters also chatter."""
    checked, level = Distribution._validate_args, logging.root.manager.disable  # noqa: SLF001
    Distribution.set_default_validate_args(False)
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), torch.no_grad(), redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        Distribution.set_default_validate_args(checked)
        logging.disable(level)


def export(policy: nn.Module, envs: Environments, path: Path) -> dict[str, Tensor]:
    """Write the file, and give an example of its inputs."""
    if path.suffix.lower() not in SUFFIXES:
        raise OptionError(f"the output must be a .onnx or a .pt2 file, got {path}")
    onnx = path.suffix.lower() == ".onnx"
    if onnx and not (find_spec("onnx") and find_spec("onnxscript")):
        raise OptionError(
            'ONNX needs the onnx extra. In a clone of torch-cvar, run pip install ".[onnx]"; '
            "anywhere else, pip install onnx onnxscript"
        )
    if envs.statistics.state_dict():
        raise OptionError(
            "cannot export a policy that was trained under NormalizeObservation, whose statistics "
            "lie outside it. Train without the wrapper: the policy scales its own inputs"
        )
    module, inputs = _Greedy(policy, envs).eval(), _examples(policy, envs, _start(envs), 3)
    batch = torch.export.Dim("batch")
    shapes, contents = {name: {0: batch} for name in inputs}, io.BytesIO()
    try:
        with _tracing():
            program = torch.export.export(module, (), inputs, dynamic_shapes=shapes)
            if onnx:
                names = {"input_names": list(inputs), "output_names": ["action"]}
                model: Any = torch.onnx.export(program, verbose=False, **names)  # type: ignore[arg-type]
                contents.write(model.model_proto.SerializeToString())
            else:
                torch.export.save(program, contents)
    except Exception as error:
        reason = str(error).strip().partition("\n")[0][:200]
        raise OptionError(
            "cannot export this policy. Its forward() must not branch on values, nor take len() of "
            f"the batch (use .shape[0]). torch says: {reason}"
        ) from error
    write_atomically(path, lambda file: file.write(contents.getvalue()))
    return inputs
