"""Running a TensorFlow Lite model with LiteRT."""

import importlib.util
import os
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from jaxtrack._errors import InputError

_STDERR = threading.Lock()  # held while it is diverted


def available() -> bool:
    """Whether the `detect` extra is installed. This loads nothing and fetches nothing."""
    return importlib.util.find_spec("ai_edge_litert") is not None


def require_runtime() -> None:
    """Refuse to go on without LiteRT."""
    try:
        import ai_edge_litert.interpreter  # noqa: F401
    except ImportError as error:
        raise InputError(
            f'the detector cannot be loaded ({error}); install it with `pip install "jaxtrack[detect]"`, '
            "which has none for an Intel Mac"
        ) from None


def _threads() -> int:
    """Two, which give the same results as one, unless there is one core or `OMP_NUM_THREADS` is 1."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return 1 if os.environ.get("OMP_NUM_THREADS") == "1" else min(cores, 2)


class Network:
    """A model with one image as its input, which computes only the named outputs."""

    def __init__(self, content: bytes, outputs: Sequence[str]) -> None:
        from ai_edge_litert.interpreter import Interpreter

        with _STDERR, _without_notices():
            self._interpreter = Interpreter(model_content=_pruned(content, outputs), num_threads=_threads())
            self._interpreter.allocate_tensors()
        self._input = self._interpreter.get_input_details()[0]["index"]
        self._outputs = [details["index"] for details in self._interpreter.get_output_details()]

    def __call__(self, image: np.ndarray) -> list[np.ndarray]:
        self._interpreter.set_tensor(self._input, image[None])
        self._interpreter.invoke()
        return [self._interpreter.get_tensor(index)[0] for index in self._outputs]


def _pruned(content: bytes, outputs: Sequence[str]) -> bytes:
    """The model without the operations that these outputs do not need."""
    import flatbuffers
    from ai_edge_litert.schema_py_generated import ModelT

    model = ModelT.InitFromPackedBuf(content, 0)
    graph = model.subgraphs[0]
    names = [tensor.name.decode() for tensor in graph.tensors]
    graph.outputs = [names.index(name) for name in outputs]
    needed, kept = set(graph.outputs), []
    for operator in reversed(graph.operators):
        if needed.intersection(operator.outputs):
            needed.update(operator.inputs)
            kept.append(operator)
    graph.operators, model.signatureDefs = kept[::-1], None
    builder = flatbuffers.Builder(len(content))
    builder.Finish(model.Pack(builder), file_identifier=b"TFL3")
    return bytes(builder.Output())


@contextmanager
def _without_notices() -> Iterator[None]:
    """Hold back the "INFO" line that LiteRT's native code prints, for which it has no switch."""
    try:
        original = os.dup(2)
    except OSError:  # the process has no standard error
        yield
        return
    with tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original, 2)
            os.close(original)
            held.seek(0)
            for line in held:
                if not line.startswith(b"INFO"):
                    print(line.decode(errors="replace"), end="", file=sys.stderr)
