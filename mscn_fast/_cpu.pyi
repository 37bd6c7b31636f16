from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float32]
_Slots = Sequence[_Floats | None]

def builds() -> dict[str, bool]: ...
def most_threads() -> int: ...
def is_amd() -> bool: ...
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
    kept: Sequence[tuple[_Floats | None, bool]],
    pools_shifts: bool,
    activations: Sequence[tuple[int, float]],
    is_jet: bool,
    /,
) -> bool: ...
def kept_sizes(build: str, values: _Slots, /) -> tuple[int, int]: ...
def sincos(build: str, angles: _Floats, coarse: bool, /) -> tuple[_Floats, _Floats]: ...
def filter(
    build: str,
    kernels: _Slots,
    biases: _Slots,
    place: _Floats,
    hints: _Floats,
    steps: _Floats,
    pixels: _Floats,
    filtered: _Floats | NDArray[np.uint8],
    threads: int,
    /,
) -> None: ...
def gather(
    arrays: list[NDArray[Any]], places: NDArray[np.int64], choices: NDArray[np.int64], /
) -> NDArray[Any] | None: ...
def jacobian(
    build: str,
    coords: _Floats,
    slots: NDArray[np.int64],
    layers: _Slots,
    omega0: float,
    threads: int,
    sines: _Floats | None = None,
    rows: _Floats | None = None,
    gradients: _Slots = (),
    mix: _Floats | None = None,
    shifts: _Floats | None = None,
    wanted: _Floats | None = None,
    gram: _Floats | None = None,
    group: int = 1,
) -> None: ...
