"""accelerate(): someone else's SIREN on our kernels, in one line."""

import warnings
from typing import Any, TypeVar

import torch
from torch import nn

from mscn_fast.errors import BackendError, MscnWarning
from mscn_fast.nn.adapters import Adapter, ChainAdapter, CoinAdapter, SirenNetAdapter
from mscn_fast.nn.tracing import Unsuitable

M = TypeVar("M", bound=nn.Module)
_AGREEMENT = 1e-3  # relative RMS on the probe; a wrong convention is off by far more, and rounding by far less


def _candidates(module: nn.Module) -> list[type[Adapter]]:
    def has(*names: str) -> bool:
        return all(hasattr(module, name) for name in names)

    if has("modulated_forward", "modulation_net", "net", "last_layer"):
        return [CoinAdapter, ChainAdapter]
    return (
        [SirenNetAdapter]
        if has("layers", "last_layer") and hasattr(module.last_layer, "activation")
        else [ChainAdapter]
    )


def _checked(kind: type[Adapter], module: nn.Module, options: dict[str, Any]) -> Adapter:
    modes = {part: part.training for part in module.modules()}
    try:
        adapter = kind(module, {"backend": options["backend"], "precision": "fp32"})
        module.eval()
        inputs = adapter.probe(torch.Generator().manual_seed(1))
        with torch.no_grad(), torch.autocast(inputs[0].device.type, enabled=False):
            ours, theirs = adapter.on_probe(*inputs)
    except BackendError:
        raise
    except (AttributeError, TypeError, ValueError, RuntimeError, IndexError, StopIteration) as error:
        raise Unsuitable(f"it does not follow the convention that it resembles: {error}") from None
    finally:
        for part, mode in modes.items():
            part.training = mode
    if theirs.dtype != torch.float32:
        raise Unsuitable(f"its parameters are {theirs.dtype}, and the kernels take float32 ones")
    allowed = _AGREEMENT * (theirs - theirs.mean()).norm() + 1e-6 * theirs.norm()
    if ours is None or ours.shape != theirs.shape or not (ours - theirs).norm() <= allowed:
        raise Unsuitable("the fused result differs from its own on a probe input")
    adapter.options = options
    return adapter


def _accelerate(module: nn.Module, name: str, options: dict[str, Any], reasons: list[str]) -> bool:
    if sum(parameter.ndim == 2 for parameter in module.parameters()) < 2:
        return False
    own_reasons, done = [], False
    for kind in _candidates(module):
        try:
            if not isinstance(vars(module).get(kind.method), Adapter | None):
                raise Unsuitable(f"its {kind.method} has already been replaced")
            setattr(module, kind.method, _checked(kind, module, options))
            done = True
        except Unsuitable as reason:
            own_reasons.append(f"{name} was left alone: {reason}")
            if kind is CoinAdapter:  # its layers are called one by one, so nothing inside it would help
                reasons += own_reasons
                return False
    if not done:
        for key, child in module.named_children():
            done |= _accelerate(child, f"{name}.{key}", options, reasons)
        if not done and not isinstance(module, nn.ModuleList | nn.ModuleDict):
            reasons += own_reasons
    return done


def accelerate(model: M, *, backend: str = "auto", precision: str | None = None) -> M:
    """Runs the SIRENs in a module on the fused operators, and returns the same module.

    It knows COIN++'s ModulatedSiren, siren-pytorch's SirenNet, and chains of nn.Linear and a sine.
    Parameters, state_dict keys and call signatures do not change. Each replacement is first checked
    on a probe input. If nothing can be replaced, an `MscnWarning` says why.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"accelerate takes a torch.nn.Module, not {type(model).__name__}")
    reasons: list[str] = []
    name = type(model).__name__
    if not _accelerate(model, name, {"backend": backend, "precision": precision}, reasons) and not reasons:
        reasons.append(f"{name} was left alone: it has no two linear layers with a sine between them")
    if reasons:
        warnings.warn("; ".join(reasons), MscnWarning, stacklevel=2)
    return model
