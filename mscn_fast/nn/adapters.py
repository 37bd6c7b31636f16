"""Fused stand-ins for the methods of other people's SIREN modules. They read the module's parameters at each call."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mscn_fast import ops
from mscn_fast.nn.tracing import Token, Unsuitable, check_widths, frequency_of, parse_chain, tokens_of

_PROBE_POINTS = 512


def fused_siren(
    x: Tensor, layers: Sequence[Any], omegas: Sequence[float], shifts: Tensor | None = None,
    gains: Tensor | None = None, after: Sequence[Tensor | None] = (), **options: Any,
) -> Tensor:  # fmt: skip
    """x [B, N, D] through layers of sin(omega (gain (W x + b) + shift)) * after, and a linear one.

    `layers` have `weight` and `bias`; `shifts` and `gains` are [B, L, W]; `after` has a [W] or None a layer.
    """
    weights = [layer.weight for layer in layers]
    biases = [layer.weight.new_zeros(len(layer.weight)) if layer.bias is None else layer.bias for layer in layers]
    omega0 = omegas[-1] or 1.0
    for index, omega in enumerate(omegas):
        factor: Any = omega / omega0 if gains is None else gains[:, index] * (omega / omega0)
        if gains is not None:
            weights[index], biases[index] = weights[index] * factor[..., None], biases[index] * factor
        elif omega != omega0:
            weights[index], biases[index] = weights[index] * factor, biases[index] * factor
    for index, multiplier in enumerate(after):
        if multiplier is not None:
            weights[index + 1] = weights[index + 1] * multiplier
    if shifts is None:
        shifts = weights[0].new_zeros(len(x), len(omegas), weights[0].shape[-2])
    elif any(omega != omega0 for omega in omegas):
        shifts = shifts * shifts.new_tensor(omegas)[:, None] / omega0
    return ops.siren(x, weights, biases, shifts, omega0, **options)


def _state(module: nn.Module) -> list[Any]:
    """What a stand-in takes for granted: the submodules, their plain numbers, and that none has hooks."""
    state: list[Any] = []
    for part in module.modules():
        hooks = part._forward_hooks or part._forward_pre_hooks or part._backward_hooks or part._backward_pre_hooks
        state += [part, part is not module and bool(hooks)]
        state += [
            value
            for name, value in vars(part).items()
            if type(value) in (float, int, bool) and name != "training" and name[0] != "_"
        ]
    return state


class Adapter:
    """Set as an instance attribute in front of a method, so that it survives deepcopy and pickle with its module."""

    method = "forward"

    def __init__(self, module: nn.Module, options: dict[str, Any]) -> None:
        self.module: Any = module
        self.options, self.state = options, _state(module)
        if any(
            part._forward_hooks or part._forward_pre_hooks or part._backward_hooks
            for part in list(module.modules())[1:]
        ):
            raise Unsuitable("its layers have hooks, which a fused pass would skip")
        self.recognise()

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.original)

    @property
    def original(self) -> Any:
        return getattr(type(self.module), self.method).__get__(self.module)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if keywords:
            arguments = inspect.signature(self.original).bind(*arguments, **keywords).args
        unchanged = torch.compiler.is_compiling() or _state(self.module) == self.state
        result = self.fused(*arguments) if unchanged else None
        return self.original(*arguments) if result is None else result

    def recognise(self) -> None:
        raise NotImplementedError

    def probe(self, generator: torch.Generator) -> tuple[Any, ...]:
        raise NotImplementedError

    def fused(self, *arguments: Any) -> Tensor | None:
        """None hands the call to the original method."""
        raise NotImplementedError

    def on_probe(self, *arguments: Any) -> tuple[Tensor | None, Tensor]:
        """The fused result and the original's."""
        return self.fused(*arguments), self.original(*arguments)

    @staticmethod
    def random(generator: torch.Generator, like: Tensor, *shape: int) -> Tensor:
        return (torch.rand(shape, generator=generator) * 2 - 1).to(like)

    def over_points(self, x: Tensor, layers: Sequence[Any], omegas: Sequence[float], **more: Any) -> Tensor:
        y = fused_siren(x.reshape(1, math.prod(x.shape[:-1]), x.shape[-1]), layers, omegas, **more, **self.options)
        return y.reshape(*x.shape[:-1], y.shape[-1])


def _finish(y: Tensor, tail: Sequence[Token]) -> Tensor:
    for kind, value in tail:
        y = y.sin() if kind == "sin" else y * value if kind == "scale" else y + value
    return y


class ChainAdapter(Adapter):
    """Any module whose forward traces to linear layers and sines. A Sequential may have other modules at either end."""

    def recognise(self) -> None:
        self.before: list[nn.Module] = []
        self.behind: list[nn.Module] = []
        if type(self.module).forward is not nn.Sequential.forward:
            self.chain = parse_chain(tokens_of(self.module))
            return
        children, runs, reasons = list(self.module), [(0, list[Token]())], []
        ends = []
        for index, child in enumerate(children):
            try:
                tokens = tokens_of(child)
                if not runs[-1][1] and [token.kind for token in tokens[:1]] != ["linear"]:
                    raise Unsuitable("it does not begin with a linear layer")
                runs[-1][1].extend(tokens)
            except Unsuitable as reason:
                reasons.append(str(reason))
                ends.append(index)
                runs.append((index + 1, []))
        (start, tokens), stop = max(zip(runs, [*ends, len(children)], strict=True), key=lambda run: len(run[0][1]))
        try:
            self.chain = parse_chain(tokens)
        except Unsuitable as reason:
            raise Unsuitable(reasons[0] if reasons else str(reason)) from None
        self.before, self.behind = children[:start], children[stop:]

    def _through_chain(self, x: Tensor) -> Tensor:
        return _finish(self.over_points(x, self.chain.linears, self.chain.omegas), self.chain.tail)

    def probe(self, generator: torch.Generator) -> tuple[Any, ...]:
        first = self.chain.linears[0]
        return (self.random(generator, first.weight, _PROBE_POINTS, first.in_features),)

    def on_probe(self, *arguments: Any) -> tuple[Tensor, Tensor]:
        """The chain alone: what the modules before it take is not known."""
        (x,) = arguments
        if not self.before and not self.behind:
            return self._through_chain(x), self.original(x)
        inner = list(self.module)[len(self.before) : len(self.module) - len(self.behind)]
        return self._through_chain(x), nn.Sequential(*inner)(x)

    def fused(self, *arguments: Any) -> Tensor | None:
        (x,) = arguments
        for module in self.before:
            x = module(x)
        x = self._through_chain(x)
        for module in self.behind:
            x = module(x)
        result: Tensor = x
        return result


class SirenNetAdapter(Adapter):
    """siren-pytorch's SirenNet. Its `mods` multiply after the sine, so they scale the next layer's columns."""

    def recognise(self) -> None:
        self.layers = [*self.module.layers, self.module.last_layer]
        self.omegas = [frequency_of(layer.activation) for layer in self.layers[:-1]]
        self.drops = any(getattr(getattr(layer, "dropout", None), "p", 0) for layer in self.layers[:-1])
        check_widths([layer.weight for layer in self.layers])

    def probe(self, generator: torch.Generator) -> tuple[Any, ...]:
        weight = self.layers[0].weight
        mods = tuple(1 + self.random(generator, weight, len(weight)) / 4 for _ in self.omegas)
        return self.random(generator, weight, _PROBE_POINTS, weight.shape[1]), mods

    def fused(self, *arguments: Any) -> Tensor | None:
        x, mods = arguments if len(arguments) == 2 else (arguments[0], None)
        mods = mods if isinstance(mods, tuple) else (mods,) * len(self.omegas)
        unusual = len(mods) != len(self.omegas) or any(mod is not None and mod.ndim != 1 for mod in mods)
        if unusual or (self.drops and self.module.training):
            return None
        last = self.layers[-1]
        y: Tensor = last.activation(self.over_points(x, self.layers, self.omegas, after=mods))
        return last.dropout(y) if hasattr(last, "dropout") else y


def modulated_siren(module: Any, x: Tensor, latent: Tensor, omegas: Sequence[float], **options: Any) -> Tensor:
    """COIN++'s modulated forward, without its output offset. Modulations are layer-major, scales before shifts."""
    layers = [layer.linear for layer in (*module.net, module.last_layer)]
    modulations = module.modulation_net(latent).reshape(len(x), -1, len(omegas), layers[0].out_features)
    gains = 1 + modulations[:, 0] if module.modulate_scale else None
    shifts = modulations[:, -1] if module.modulate_shift else None
    y = fused_siren(x.reshape(len(x), math.prod(x.shape[1:-1]), x.shape[-1]), layers, omegas, shifts, gains, **options)
    return y.reshape(*x.shape[:-1], y.shape[-1])


class CoinAdapter(Adapter):
    """COIN++'s ModulatedSiren."""

    method = "modulated_forward"

    def recognise(self) -> None:
        module = self.module
        self.omegas = [float(layer.activation.w0) for layer in module.net]
        last = module.last_layer.linear
        check_widths([*(layer.linear.weight for layer in module.net), last.weight])
        # The offset is added by the last layer or by the model; the probe then checks that it is a constant.
        self.offset = 0.0
        with torch.no_grad():
            inputs = self.probe(torch.Generator().manual_seed(0))
            self.offset = round(float((self.original(*inputs) - self.fused(*inputs)).mean()), 2)

    def probe(self, generator: torch.Generator) -> tuple[Any, ...]:
        first, start = self.module.net[0].linear, next(self.module.modulation_net.parameters())
        latent = self.random(generator, start, 2, start.shape[-1]) / 100
        return self.random(generator, first.weight, 2, _PROBE_POINTS, first.in_features), latent

    def fused(self, *arguments: Any) -> Tensor:
        x, latent = arguments
        return modulated_siren(self.module, x, latent, self.omegas, **self.options) + self.offset
