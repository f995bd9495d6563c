"""Writing a policy as a file that runs without this library."""

import copy
import io
import itertools
import json
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_cvar._errors import OptionError, first_line
from torch_cvar.environments import Actions, Spaces
from torch_cvar.policies import POLICY_KEY, SPACES_KEY, Standalone, costs_read_by, like_policy
from torch_cvar.rollouts import EpisodeSampler
from torch_cvar.runs._export_check import Examples
from torch_cvar.runs._folder import write_atomically

SUFFIXES = ".onnx", ".pt2"
_MEANINGS = {
    "observation": "The environment's observation. A Tuple or a Dict is flattened to one row.",
    "return_so_far": "The sum of this episode's rewards so far. Update it after each step.",
    "step": "The number of steps that this episode has taken, from 0.",
    "costs_so_far": "The sum so far of each of the `costs`, in their order. Update it too.",
    "action_mask": "True for each action that is allowed.",
    "state": "The memory: zeros at an episode's first step, and then the last `next_state`.",
}


@contextmanager
def _tracing() -> Iterator[None]:
    """A distribution's checks branch on values, which no trace can. Exporters are silenced too."""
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


def export(
    sampler: EpisodeSampler, max_steps: int | None, path: Path, about: dict[str, Any]
) -> dict[str, Tensor]:
    """Write the file, and give an example of its inputs. `about` is metadata, with the `play`."""
    policy, envs = sampler.policy, sampler.envs
    if path.suffix.lower() not in SUFFIXES:
        raise OptionError(f"the output must be a .onnx or a .pt2 file, got {path}")
    onnx = path.suffix.lower() == ".onnx"
    if onnx and not (find_spec("onnx") and find_spec("onnxscript")):
        raise OptionError(
            'ONNX needs the onnx extra. In a clone of torch-cvar, run pip install ".[onnx]"; '
            "anywhere else, pip install onnx onnxscript onnxruntime"
        )
    if envs.statistics.state_dict():
        raise OptionError(
            "cannot export a policy that was trained under NormalizeObservation, whose statistics "
            "lie outside it. Train without the wrapper: the policy scales its own inputs"
        )
    if envs.encoder.rearranged:
        raise OptionError(
            "this environment has another layout of observations than the policy's, which the "
            "file would take. Export with the environment that the run was trained in"
        )
    greedy = about["play"] == "greedy"
    about = about | ({"costs": [*names]} if (names := costs_read_by(policy)) else {})
    examples = Examples(sampler, max_steps, greedy=greedy)
    inputs = {name: values[[0, 0, 0]] for name, values in examples.inputs.items()}
    about |= {"state_size": inputs["state"].shape[1]} if "state" in inputs else {}
    if envs.actions.space.shape is None:  # A Dict or a Tuple.
        about["action_columns"] = _columns_of(envs.actions)
    metadata = {
        SPACES_KEY: _strict_json(Spaces.of(envs.encoder, envs.actions)._asdict()),
        POLICY_KEY: _strict_json({"inputs": {name: _MEANINGS[name] for name in inputs}} | about),
    }
    try:
        contents = _traced(Standalone(policy, envs, greedy=greedy), inputs, metadata, onnx)
        examples.check(contents, onnx)
    except OptionError:
        if (
            like_policy(policy).dtype == torch.float32
            or inputs["observation"].dtype == torch.float64
        ):
            raise
        # ONNX runtimes lack many operators in other precisions.
        single = Standalone(copy.deepcopy(policy).float(), envs, greedy=greedy)
        contents = _traced(single, inputs, metadata, onnx)
        examples.check(contents, onnx)
    write_atomically(path, lambda file: file.write(contents))
    return inputs


def _columns_of(actions: Actions) -> dict[str, list[int]]:
    """Where each part's values are in the output's row."""
    columns = itertools.count()
    return {x.name: [*itertools.islice(columns, math.prod(x.shape))] for x in actions.parts()}


def _strict_json(contents: dict[str, Any]) -> str:
    """JSON has no infinite numbers, so an open bound becomes the text "Infinity"."""
    return json.dumps(json.loads(json.dumps(contents), parse_constant=str))


def _traced(
    module: Standalone, inputs: dict[str, Tensor], metadata: dict[str, str], onnx: bool
) -> bytes:
    batch = torch.export.Dim("batch")
    shapes, contents = {name: {0: batch} for name in inputs}, io.BytesIO()
    try:
        with _tracing():
            program = torch.export.export(module.eval(), (), inputs, dynamic_shapes=shapes)
            for node in program.graph.nodes:  # Its traces of the source hold this machine's paths.
                node.meta.pop("stack_trace", None)
            if onnx:
                outputs = ["action", "next_state"][: 1 + ("state" in inputs)]
                names = {"input_names": list(inputs), "output_names": outputs}
                model: Any = torch.onnx.export(program, verbose=False, **names)  # type: ignore[arg-type]
                for step in model.model.graph.all_nodes():
                    step.metadata_props.clear()
                model.model.metadata_props.update(metadata)
                contents.write(model.model_proto.SerializeToString())
            else:
                torch.export.save(program, contents, extra_files=metadata)
    except Exception as error:
        raise OptionError(
            "cannot export this policy. Its forward() must not branch on values, nor take len() of "
            f"the batch (use .shape[0]). torch says: {first_line(error)}"
        ) from error
    return contents.getvalue()
