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

SPACES_KEY = "torch_cvar.spaces"  # In the file's metadata.


class ExportedFile:
    """
    Attributes:
        inputs: The names of those that it takes.
        spaces: Those that it was exported for. A file of version 0.1 does not say.
    """

    def __init__(self, contents: bytes, *, onnx: bool) -> None:
        self._module: Any = None
        self._session: Any = None
        metadata: dict[str, Any] = {SPACES_KEY: ""}
        if not onnx:
            if not zipfile.is_zipfile(io.BytesIO(contents)):  # torch would log a traceback.
                raise ValueError("it is not a torch.export archive, or it is truncated")
            program = torch.export.load(io.BytesIO(contents), extra_files=metadata)
            self._module, names = program.module(), program.graph_signature.user_inputs
            nodes = (node for node in program.graph.nodes if node.name in names)
            doubles = {node.name: node.meta["val"].dtype == torch.float64 for node in nodes}
        elif find_spec("onnxruntime"):
            from onnxruntime import InferenceSession

            self._session = InferenceSession(contents, providers=["CPUExecutionProvider"])
            doubles = {x.name: x.type == "tensor(double)" for x in self._session.get_inputs()}
            metadata |= self._session.get_modelmeta().custom_metadata_map
        else:
            from onnx import TensorProto, load_from_string
            from onnx.reference import ReferenceEvaluator

            self._session = ReferenceEvaluator(model := load_from_string(contents))
            kinds = {x.name: x.type.tensor_type.elem_type for x in model.graph.input}
            doubles = {name: kind == TensorProto.DOUBLE for name, kind in kinds.items()}
            metadata |= {each.key: each.value for each in model.metadata_props}
        self._floats = {k: torch.float64 if v else torch.float32 for k, v in doubles.items()}
        self.inputs = list(doubles)
        self.spaces = Spaces(**json.loads(metadata[SPACES_KEY])) if metadata[SPACES_KEY] else None

    def __call__(self, inputs: dict[str, Tensor]) -> np.ndarray:
        """Each float is given to the file in the precision that it takes."""
        given = {
            k: v.to(self._floats[k]) if v.is_floating_point() else v for k, v in inputs.items()
        }
        if self._session is None:
            return self._module(**given).detach().numpy()
        return self._session.run(["action"], {k: v.numpy() for k, v in given.items()})[0]
