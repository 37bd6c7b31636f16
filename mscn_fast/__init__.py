"""Fused kernels and a codec for Meta-Learning Sparse Compression Networks.

Names that need torch are imported on first use, so that the command line starts at once.
"""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

from mscn_fast import pillow_plugin
from mscn_fast.errors import (
    BackendError,
    ConfigError,
    FormatError,
    InputError,
    ModelError,
    MscnError,
    MscnWarning,
    TrainingError,
)

if TYPE_CHECKING:
    from mscn_fast import nn, ops, signals
    from mscn_fast.codec.api import decode, decode_batch, decode_to_file, encode, encode_batch, encode_to_file
    from mscn_fast.codec.model import Model, load_model
    from mscn_fast.codec.verifying import verify
    from mscn_fast.config import Config
    from mscn_fast.evaluation.plots import plot_gates
    from mscn_fast.nn.dropin import accelerate, explain, restore
    from mscn_fast.signals import Samples
    from mscn_fast.training.api import train
    from mscn_fast.training.presets import load_preset

# Run from a checkout, this folder hides the installed package, which alone has the native modules and kernels.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = "0.3.0"
__all__ = [
    "BackendError",
    "Config",
    "ConfigError",
    "FormatError",
    "InputError",
    "Model",
    "ModelError",
    "MscnError",
    "MscnWarning",
    "Samples",
    "TrainingError",
    "accelerate",
    "decode",
    "decode_batch",
    "decode_to_file",
    "encode",
    "encode_batch",
    "encode_to_file",
    "explain",
    "load_model",
    "load_preset",
    "nn",
    "ops",
    "plot_gates",
    "restore",
    "signals",
    "train",
    "verify",
]

_HOMES = {
    **dict.fromkeys(("accelerate", "explain", "restore"), "nn.dropin"),
    "Config": "config",
    "Samples": "signals",
    "plot_gates": "evaluation.plots",
    "load_preset": "training.presets",
    "train": "training.api",
    "verify": "codec.verifying",
    **dict.fromkeys(("Model", "load_model"), "codec.model"),
    **dict.fromkeys(
        ("decode", "decode_batch", "decode_to_file", "encode", "encode_batch", "encode_to_file"), "codec.api"
    ),
}


def __getattr__(name: str) -> Any:
    if name in ("nn", "ops", "signals"):
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


pillow_plugin.register()
