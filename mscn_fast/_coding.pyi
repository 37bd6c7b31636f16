# The functions that have CUDA twins are called by name, through mscn_fast.ops.coding.operators.
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

def pack_context_tables(tables: Mapping[str, NDArray[Any]], /) -> NDArray[np.int32]: ...
def write_static(symbols: NDArray[np.uint8], frequencies: NDArray[np.int32], /) -> bytes: ...
def read_static(stream: bytes, frequencies: NDArray[np.int32], symbols: NDArray[np.uint8], /) -> bool: ...
