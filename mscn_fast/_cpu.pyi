from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float32]
_Slots = Sequence[_Floats | None]

def builds() -> dict[str, bool]: ...
def run(
    build: str,
    order: int,
    values: _Slots,
    directions: _Slots,
    gradients: _Slots,
    result: _Floats | None,
    omega0: float,
    bf16: bool,
    threads: int,
    /,
) -> None: ...
def sincos(build: str, angles: _Floats, coarse: bool, /) -> tuple[_Floats, _Floats]: ...
def spin(build: str, rounds: int, bf16: bool, threads: int, /) -> float: ...
