"""Running the finishing network with ONNX Runtime, which is imported only when it is needed."""

import zlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import RunError
from ..model import Array

WEIGHTS = Path(__file__).with_name("finisher.onnx")

_DOC_STRING = b"\x32\x08"  # in protobuf: the model's field 6, of eight bytes
_CHECKSUM_BYTES = len(_DOC_STRING) + 8
_REMEDY = "Install unsmear again, or add --no-learned."


def with_checksum(model: bytes) -> bytes:
    """An ONNX model that ends in its own CRC-32, since damaged weights would load like any."""
    return model + _DOC_STRING + f"{zlib.crc32(model):08x}".encode()


class Network:
    """A model that runs on the calling thread alone. Tasks may share it."""

    def __init__(self, model: bytes) -> None:
        try:
            import onnxruntime
        except ImportError as error:
            raise RunError(f"the network needs onnxruntime: {error}. {_REMEDY}") from error

        self.checksum = model[-8:].decode()
        onnxruntime.disable_telemetry_events()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        # The layers reuse memory, but what was kept between tiles would lie outside any budget.
        options.enable_mem_pattern = False
        self._run_options = onnxruntime.RunOptions()
        self._run_options.add_run_config_entry("memory.enable_memory_arena_shrinkage", "cpu:0")
        self._session: Any = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])

    def __call__(self, planes: Array, conditions: Array) -> Array:
        """The change (3, y, x) for the members of `Features`."""
        inputs = {"planes": planes[None], "conditions": conditions[None]}
        return np.asarray(self._session.run(["change"], inputs, self._run_options)[0][0])


@cache
def load_network(path: Path) -> Network:
    """The network in a file, loaded once in each process."""
    try:
        model = path.read_bytes()
    except OSError as error:
        fault = f"the network's weights, {path}, cannot be read: {error.strerror}"
        raise RunError(f"{fault}. {_REMEDY}") from error
    if with_checksum(model[:-_CHECKSUM_BYTES]) != model:
        raise RunError(f"the network's weights, {path}, are damaged. {_REMEDY}")
    return Network(model)
