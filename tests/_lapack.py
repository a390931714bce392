"""Finds the LAPACK calls that jaxlib would split over threads, which `_numerics/linalg.py` must prevent."""

import math
import re

# jaxlib's count of operations, in units of rows × columns × the smaller of the two.
_WORK = {"potrf": 1 / 3, "trsm": 1, "getrf": 1, "geqrf": 2, "gesdd": 10, "syevd": 10}


def split_batches(lowered):
    found = []
    for name, operands in re.findall(r"@lapack_[sd](\w+)_ffi.* : \((.*)\) ->", lowered.as_text()):
        shapes = [[int(n) for n in shape.split("x")[:-1]] for shape in re.findall(r"<((?:\d+x)+)", operands)]
        *batch, rows, columns = shapes[name == "trsm"]
        work = _WORK[name] * rows * columns * (shapes[0][-1] if name == "trsm" else min(rows, columns))
        if math.prod(batch) > 1 and math.prod(batch) * work >= 200_000:
            found.append((name, shapes))
    return found
