"""The signal in an element of a data set, as PyTorch's data sets give them."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mscn_fast.core.lazy import Tensor
from mscn_fast.signals.arrays.kinds import MOST_CHANNELS
from mscn_fast.signals.modality import Modality, as_signal
from mscn_fast.signals.signal import Samples, Signal


def content_of(element: Any) -> Any:
    """The first of a tuple, or the largest array of a dictionary."""
    if isinstance(element, dict):
        arrays = [value for value in element.values() if hasattr(value, "__array__") or hasattr(value, "getbands")]
        element = max(arrays, key=lambda value: len(getattr(value, "shape", "HWC")), default=element)
    while isinstance(element, tuple | list) and element and not isinstance(element[0], int | float):
        element = element[0]
    return element


def channels_last(content: Any, modality: Modality, any_count: bool = False) -> Any:
    """torchvision and its like put a tensor's channels first. Unless `any_count` will do, they must be the model's."""
    if not isinstance(content, Tensor):
        return content
    content = content.detach().cpu()
    if content.ndim != modality.config.dimensions + 1 or not len(content) <= MOST_CHANNELS < content.shape[-1]:
        return content
    if len(content) == 1:
        return content[0]
    return (
        content.movedim(0, -1)
        if any_count or modality.is_picture or len(content) in modality.channel_counts
        else content
    )


def signals_in(data: Any, modality: Modality) -> Iterator[Signal]:
    """Of a file, a folder, one signal, or a data set. A list of equal parts is one array, and no tuple with a label."""
    if isinstance(data, str | os.PathLike):
        data = modality.find(Path(data))
    elif isinstance(data, Signal | Samples):
        data = [data]
    elif not hasattr(data, "__iter__") and hasattr(data, "__len__"):
        data = map(data.__getitem__, range(len(data)))
    for element in data:
        is_array = isinstance(element, list) and len({(type(x), getattr(x, "shape", ())) for x in element}) == 1
        yield as_signal(modality, element if is_array else channels_last(content_of(element), modality))
