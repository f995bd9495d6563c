"""Running an exported file."""

import io
import zipfile
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor


class ExportedFile:
    """
    Attributes:
        inputs: The names of those that it takes.
    """

    def __init__(self, contents: bytes, *, onnx: bool) -> None:
        self._module: Any = None
        self._session: Any = None
        if not onnx:
            if not zipfile.is_zipfile(io.BytesIO(contents)):  # torch would log a traceback.
                raise ValueError("it is not a torch.export archive, or it is truncated")
            program = torch.export.load(io.BytesIO(contents))
            self._module, names = program.module(), program.graph_signature.user_inputs
        elif find_spec("onnxruntime"):
            from onnxruntime import InferenceSession

            self._session = InferenceSession(contents, providers=["CPUExecutionProvider"])
            names = [each.name for each in self._session.get_inputs()]
        else:
            from onnx.reference import ReferenceEvaluator

            self._session = ReferenceEvaluator(contents)
            names = self._session.input_names
        self.inputs = list(map(str, names))

    def __call__(self, inputs: dict[str, Tensor]) -> np.ndarray:
        if self._session is None:
            return self._module(**inputs).detach().numpy()
        return self._session.run(["action"], {k: v.numpy() for k, v in inputs.items()})[0]
