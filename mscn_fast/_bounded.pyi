"""csrc/bindings/bounded.cpp. With a `stream` a call reads into `values`; without one it returns the stream."""

from typing import Any

from numpy.typing import NDArray

MOST_VALUE: int
TAPS: int
NUMBER_TERMS: int
BIT_TERMS: int

def code_numbers(
    stream: bytes | None,
    values: NDArray[Any],
    tolerance: int,
    scan: int,
    is_skipped: NDArray[Any] | None,
    lags: tuple[int, int],
    weights: NDArray[Any] | None,
    weight_bits: int,
    terms: NDArray[Any],
    spread: NDArray[Any] | None,
    local_weights: NDArray[Any] | None,
    /,
) -> bytes: ...
def code_quickly(
    stream: bytes | None,
    values: NDArray[Any],
    tolerance: int,
    scan: int,
    is_skipped: NDArray[Any] | None,
    lags: tuple[int, int],
    weights: NDArray[Any] | None,
    weight_bits: int,
    /,
) -> bytes | None:
    """None for a damaged stream."""

def code_bits(stream: bytes | None, values: NDArray[Any], terms: NDArray[Any], /) -> bytes: ...
def taps_at(values: NDArray[Any], lags: tuple[int, int], places: NDArray[Any], /) -> NDArray[Any]: ...
