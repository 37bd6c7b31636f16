"""accelerate(): someone else's coordinate network on our kernels, in one line.

Nothing is guessed from a model's attributes. Its own methods run, and the calls that they really make are fused:

    methods     puts a module's methods under a recorder
    recorder    sees each torch call, and answers the ones that may fuse with a `Deferred` tensor
    handlers    says which calls those are; `steps` and `products` read their arguments
    spellings   joins the steps that spell out one activation
    deferred    turns such a tensor into a real one when it is needed
    entrances   patches those of torch's entrances that would take such a tensor unseen
    chains      finds the runs of layers among the steps, and hands them to the operators
    resting     stops watching where that did not pay
"""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import nn

from mscn_fast.nn.dropin import methods
from mscn_fast.nn.dropin.entrances import patch
from mscn_fast.nn.dropin.recorder import Recorder
from mscn_fast.ops.backends.choice import check_names

M = TypeVar("M", bound=nn.Module)


def _require_module(function: str, model: object) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"{function} takes a torch.nn.Module, not {type(model).__name__}")


def accelerate(model: M, *, backend: str = "auto", precision: str | None = None) -> M:
    """Makes a module's layers run on the fused operators, and returns the same module.

    It does all that it did before, with the same values and gradients up to rounding. If a call of the
    module holds no layer that could fuse, an `MscnWarning` says why, once.

    Args:
        model: Any `torch.nn.Module`. It is changed in place.
        backend: As for `ops.siren`. With "auto", layers fuse only where that is faster.
        precision: As for `ops.siren`.

    Raises:
        TypeError: `model` is no module.
        ValueError: The backend or the precision is unknown.
    """
    _require_module("accelerate", model)
    check_names(backend, precision or "fp32")
    methods.install(model, methods.Acceleration(backend, precision))
    return model


def restore(model: M) -> M:
    """Undoes `accelerate` on a `model`, and returns the same module. Raises TypeError if it is no module."""
    _require_module("restore", model)
    methods.uninstall(model)
    patch.remove()
    return model


def explain(model: Callable[..., Any], *inputs: Any, **keywords: Any) -> str:
    """Calls a module, and says what was fused and what ended each chain of layers. The call has its usual side effects.

    Args:
        model: A module or one of its methods. It need not be accelerated.
        inputs, keywords: The call's arguments.

    Raises:
        TypeError: `model` cannot be called.
    """
    if not callable(model):
        raise TypeError(f"explain takes a module or one of its methods, not {type(model).__name__}")
    settings = methods.acceleration_of(getattr(model, "__self__", model)) or methods.Acceleration("auto", None)
    recorder = Recorder(settings.backend, settings.precision)
    try:
        methods.record(recorder, model, inputs, keywords)
    finally:
        patch.remove()
    if settings.has_outrun_kernels:
        recorder.report.note(
            "Earlier calls were differentiated in a way that no kernel serves; calls like those run plainly."
        )
    return recorder.report.text()
