"""Running an exported file."""

import io
import json
import zipfile
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cvar.environments import Spaces

SPACES_KEY, POLICY_KEY = "torch_cvar.spaces", "torch_cvar.policy"  # In the file's metadata.


class ExportedFile:
    """A file that samples is given its random numbers, so that a seed fixes its episodes.

    Attributes:
        inputs: The names of those that it takes.
        spaces: Those that it was exported for. A file of version 0.1 does not say.
        samples: Whether it draws its actions at random.
    """

    def __init__(self, contents: bytes, *, onnx: bool) -> None:
        self._module: Any = None
        self._session: Any = None
        self._metadata: dict[str, Any] = {SPACES_KEY: "", POLICY_KEY: ""}
        self._normals, self._normals_name = torch.empty(0), ""
        doubles = self._load_onnx(contents) if onnx else self._load_program(contents)
        self._floats = {k: torch.float64 if v else torch.float32 for k, v in doubles.items()}
        self.inputs = list(doubles)
        spaces = self._metadata[SPACES_KEY]
        self.spaces = Spaces(**json.loads(spaces)) if spaces else None

    @property
    def _about_policy(self) -> dict[str, Any]:
        return json.loads(self._metadata[POLICY_KEY] or "{}")

    @property
    def samples(self) -> bool:
        return self._about_policy.get("play") == "sampled"

    @property
    def cost_names(self) -> list[str]:
        """Those of the columns of `costs_so_far`."""
        return self._about_policy.get("costs", [])

    @property
    def limits(self) -> dict[str, list[float]]:
        """Those that it was trained under, as a run stores them."""
        return self._about_policy.get("limits", {})

    @property
    def state_size(self) -> int:
        return self._about_policy.get("state_size", 0)

    def __call__(self, inputs: dict[str, Tensor], normals: np.ndarray | None) -> list[np.ndarray]:
        """The actions, and any next states. Each float is given in the precision that it takes."""
        given = {
            k: v.to(self._floats[k]) if v.is_floating_point() else v for k, v in inputs.items()
        }
        if normals is not None:
            self._normals = torch.from_numpy(normals).float()
        if self._session is None:
            outputs = self._module(**given)
            return [each.detach().numpy() for each in (outputs if self.state_size else [outputs])]
        given |= {self._normals_name: self._normals} if self._normals_name else {}
        return self._session.run(None, {k: v.numpy() for k, v in given.items()})

    def _load_program(self, contents: bytes) -> dict[str, bool]:
        """It gives each input's name, and whether that is a double. So does `_load_onnx`."""
        if not zipfile.is_zipfile(io.BytesIO(contents)):  # torch would log a traceback.
            raise ValueError("it is not a torch.export archive, or it is truncated")
        program = torch.export.load(io.BytesIO(contents), extra_files=self._metadata)
        self._module, names = program.module(), program.graph_signature.user_inputs
        if self.samples:

            def given_normals(*_: Any, **__: Any) -> Tensor:
                return self._normals

            draws = self._module.graph.find_nodes(
                op="call_function", target=torch.ops.aten.randn.default
            )
            draws[-1].target = given_normals
            self._module.recompile()
        nodes = (node for node in program.graph.nodes if node.name in names)
        return {node.name: node.meta["val"].dtype == torch.float64 for node in nodes}

    def _load_onnx(self, contents: bytes) -> dict[str, bool]:
        if find_spec("onnxruntime"):
            self._session = _runtime_session(contents)
            doubles = {x.name: x.type == "tensor(double)" for x in self._session.get_inputs()}
            self._metadata |= self._session.get_modelmeta().custom_metadata_map
            if self.samples:
                self._session = _runtime_session(self._taking_normals(contents).SerializeToString())
            return doubles
        from onnx import TensorProto, load_from_string
        from onnx.reference import ReferenceEvaluator

        model = load_from_string(contents)
        self._metadata |= {each.key: each.value for each in model.metadata_props}
        self._session = ReferenceEvaluator(
            self._taking_normals(contents) if self.samples else model
        )
        return {
            x.name: x.type.tensor_type.elem_type == TensorProto.DOUBLE for x in model.graph.input
        }

    def _taking_normals(self, contents: bytes) -> Any:
        """The model, with a further input in the place of its random operation."""
        from onnx import TensorProto, helper, load_from_string

        graph = (model := load_from_string(contents)).graph
        *_, draw = (node for node in graph.node if node.op_type.startswith("RandomNormal"))
        (self._normals_name,) = draw.output
        graph.node.remove(draw)
        given = helper.make_tensor_value_info(self._normals_name, TensorProto.FLOAT, [None, None])
        graph.input.append(given)
        return model


def _runtime_session(contents: bytes) -> Any:
    from onnxruntime import InferenceSession

    return InferenceSession(contents, providers=["CPUExecutionProvider"])
