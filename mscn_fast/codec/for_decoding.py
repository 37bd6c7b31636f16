"""What decoding needs of a model. For pictures on the CPU, that comes from the model's file without torch."""

import contextlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mscn_fast.codec.codes import Basis, Codes
from mscn_fast.codec.forking import watch_this_thread
from mscn_fast.codec.formats import model_file
from mscn_fast.codec.patch_network import PatchNetwork
from mscn_fast.codec.quantisers import Reader
from mscn_fast.codec.quantisers.readers import ContextReader, UniformReader
from mscn_fast.config import Config
from mscn_fast.core.arrays import ON_HOST, Either
from mscn_fast.core.devices import HOST
from mscn_fast.ops.coding.filtering import EngineFilter
from mscn_fast.ops.coding.operators import with_packed
from mscn_fast.signals import Modality, modality_for
from mscn_fast.signals.signal import Array

if TYPE_CHECKING:
    import torch


class Decoder(NamedTuple):
    config: Config
    identity: bytes
    modality: Modality
    device: "torch.device"
    like: Either  # of the kind of array that it works on
    readers: Mapping[str, Reader]
    size: int  # of a code
    slots: int
    network: Callable[..., Either]  # from codes to their patches, or with coordinates to the outputs there
    filter: Callable[..., Either] | None  # from pixels, step sizes and activity
    working: Callable[[], contextlib.AbstractContextManager[Any]]


def _working_on_the_host() -> contextlib.AbstractContextManager[None]:
    watch_this_thread()
    return contextlib.nullcontext()


def _context_reader(named: Mapping[str, Any], size: int) -> ContextReader:
    tables = {name: table for name, table in named.items() if table.dtype.kind != "f"}
    # The native code asks for the encoder's tables too, though it reads none of them here.
    tables |= {name.replace("turn", "unturn"): table for name, table in tables.items() if name.endswith("turn")}
    tables["cost"] = np.zeros((2, *tables["probability"].shape), np.int32)
    return ContextReader(
        with_packed(tables), size, Basis(named, size, ON_HOST) if "synthesis" in named else None, ON_HOST
    )


def from_arrays(config: Config, identity: bytes, arrays: Mapping[str, Array]) -> Decoder:
    """For a configuration that `can_serve` takes. Raises ValueError, KeyError and the like if the arrays do not fit."""
    learner, basis, uniform, context, weights = (
        model_file.part_of(arrays, name) for name in ("learner", "basis", "uniform", "context", "filter")
    )
    if not all(np.isfinite(array).all() for array in arrays.values() if array.dtype.kind == "f"):
        raise ValueError("it holds NaN or infinity")
    network, signal = PatchNetwork(config, learner, basis), config.signal
    readers: dict[str, Reader] = {"uniform": UniformReader(uniform, network.size, 0, config.coding.clip, ON_HOST)}
    if config.coding.quantiser == "context":
        readers["context"] = _context_reader(context, network.size)
    own = EngineFilter(weights, config.coding.filter_blocks) if weights else None
    patch = network(Codes(np.zeros(network.size, np.float32)))  # type: ignore[arg-type]  # the engine checks each shape
    if own is not None:
        own(patch.reshape(1, signal.patch, signal.patch, -1), np.ones(1, np.float32), np.zeros((1, 1, 1)))
    sizes = network.size, network.slots
    return Decoder(
        config, identity, modality_for(signal), HOST, ON_HOST, readers, *sizes, network, own, _working_on_the_host
    )
