"""For each torch call that may be put off: how its arguments become a step."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn import functional

from mscn_fast.core import internals
from mscn_fast.core.activations import Activation, is_usable
from mscn_fast.nn.dropin import products, steps
from mscn_fast.nn.dropin.deferred import call_plainly, is_pending, real
from mscn_fast.nn.dropin.steps import Call, Kind, Layout

if TYPE_CHECKING:
    from mscn_fast.nn.dropin.recorder import Recorder

# Each takes the recorder, the function and its arguments, and returns the call's result, or None to have it run.
Handler = Callable[..., Tensor | None]
Arguments = Sequence[Any]
Keywords = dict[str, Any]
_LOWEST_THRESHOLD = 15  # above it, softplus is its input to within rounding


def _bound(arguments: Arguments, keywords: Keywords, **defaults: Any) -> list[Any] | None:
    """The arguments in the order of these names. None if others were given."""
    given = dict(zip(defaults, arguments, strict=False))
    if len(arguments) > len(defaults) or keywords.keys() - (defaults.keys() - given.keys()):
        return None
    return list((defaults | given | keywords).values())


def _operand(value: Any) -> Any:
    return real(value, "its use as a weight, a scale or a shift")


def _linear(recorder: "Recorder", function: Any, arguments: Arguments, keywords: Keywords) -> Tensor | None:
    if (given := _bound(arguments, keywords, input=None, weight=None, bias=None)) is None:
        return None
    weight, bias = _operand(given[1]), _operand(given[2])
    return recorder.linear(given[0], lambda x, autocast: products.read_linear(x, autocast, weight, bias))


def _is_weight(first: Any, second: Any) -> bool:
    """Whether of two real factors the first is the weight. A wrong guess only leaves a first layer unfused."""
    if not (steps.is_ordinary(first) and steps.is_ordinary(second)):
        return False
    is_learned = [isinstance(internals.viewed_by(each), torch.nn.Parameter) for each in (first, second)]
    return is_learned[0] if is_learned[0] != is_learned[1] else second.numel() > 4 * first.numel()


def _product(plain: Any, axes: int | None, has_addend: bool) -> Handler:
    def handle(recorder: "Recorder", function: Any, arguments: Arguments, keywords: Keywords) -> Tensor | None:
        if keywords or len(arguments) != 2 + has_addend:
            return None
        left, right = arguments[-2:]
        is_on_left = (
            right.node.layout.axis == -2 and not is_pending(left) if is_pending(right) else _is_weight(left, right)
        )
        x, weight = (right, left) if is_on_left else (left, right)
        operands = _operand(weight), _operand(arguments[0]) if has_addend else None
        return recorder.linear(
            x, lambda own, cast: products.read_product(plain, axes, is_on_left, own, cast, *operands)
        )

    return handle


def _einsum(recorder: "Recorder", function: Any, arguments: Arguments, keywords: Keywords) -> Tensor | None:
    if keywords or len(arguments) != 3 or not isinstance(arguments[0], str):
        return None
    equation, first, second = arguments
    is_second = not is_pending(first) if is_pending(second) else _is_weight(first, second)
    x, weight = (second, _operand(first)) if is_second else (first, _operand(second))
    return recorder.linear(x, lambda own, cast: products.read_einsum(equation, is_second, own, cast, weight))


def _convolution(axes: int) -> Handler:
    def handle(recorder: "Recorder", function: Any, arguments: Arguments, keywords: Keywords) -> Tensor | None:
        given = _bound(
            arguments, keywords, input=None, weight=None, bias=None, stride=1, padding=0, dilation=1, groups=1
        )
        if given is None:
            return None
        x, weight, bias, stride, padding, dilation, groups = given
        ones, zeros = (1, (1,) * axes), (0, (0,) * axes, "same", "valid")
        if stride not in ones or dilation not in ones or padding not in zeros or groups != 1:
            return None
        operands = _operand(weight), _operand(bias)
        if not (isinstance(weight, Tensor) and weight.shape[2:] == (1,) * axes):
            return None
        return recorder.linear(x, lambda own, cast: products.read_convolution(function, axes, own, cast, *operands))

    return handle


def _arithmetic(name: str, in_place: bool) -> Handler:
    def weight_of(value: Any) -> tuple[int, int]:
        return (math.prod(value.node.layout.shape), value.node.depth) if is_pending(value) else (0, 0)

    def handle(recorder: "Recorder", function: Any, arguments: Arguments, keywords: Keywords) -> Tensor | None:
        if keywords or len(arguments) != 2:
            return None
        x, other = arguments
        if name in ("add", "mul") and not in_place and weight_of(other) > weight_of(x):
            x, other = other, x
        if not is_pending(x):
            return None
        is_related = is_pending(other) and other.tree is x.tree
        if is_related and name == "mul" and not in_place and other.node.layout[:3] == x.node.layout[:3]:
            return recorder.extend(x, lambda own, _: Call(Kind.OTHER, name, torch.mul, (), own), others=[other])
        other = real(other, "a skip connection" if is_related else name)
        return recorder.extend(x, lambda layout, cast: steps.read_arithmetic(name, layout, cast, other), in_place)

    return handle


def _negative(recorder: "Recorder", function: Any, arguments: Arguments, keywords: Keywords) -> Tensor | None:
    return _arithmetic("mul", False)(recorder, function, (*arguments, -1), keywords)


def _widened(x: Layout, autocast: torch.dtype | None) -> Layout:
    """For the functions that a GPU's autocast runs in fp32."""
    return x._replace(dtype=torch.float32) if autocast and x.device.type == "cuda" else x


def _activation(name: str, in_place: bool = False, **options: Any) -> Handler:
    """`options` are the function's own, with their defaults. The parameter comes first."""

    def handle(recorder: "Recorder", function: Any, arguments: Arguments, keywords: Keywords) -> Tensor | None:
        if (given := _bound(arguments, keywords, input=None, **options)) is None:
            return None
        x, own = given[0], dict(zip(options, given[1:], strict=True))
        parameter, threshold = own.get("beta", own.get("negative_slope", 0)), own.get("threshold", math.inf)
        suffix = {"none": "", "tanh": "-tanh"}.get(own.get("approximate", "none"))
        if not (isinstance(parameter, int | float) and isinstance(threshold, int | float)) or suffix is None:
            return None
        if not (
            is_usable(activation := Activation(name + suffix, float(parameter))) and threshold >= _LOWEST_THRESHOLD
        ):
            return None

        def read(layout: Layout, autocast: torch.dtype | None) -> Call:
            return steps.activation_step(activation, _widened(layout, autocast) if name == "softplus" else layout)

        return recorder.extend(x, read, in_place or bool(own.get("inplace")))

    return handle


def _part(name: str) -> Handler:
    """A call that may be part of an activation; spellings.py finds out."""

    def read(x: Layout, autocast: torch.dtype | None) -> Call:
        result = _widened(x, autocast) if name in ("exp", "square") else x
        return Call(Kind.OTHER, name, getattr(torch, name), (), result, is_view=name == "detach")

    def handle(recorder: "Recorder", function: Any, arguments: Arguments, keywords: Keywords) -> Tensor | None:
        return None if keywords or len(arguments) != 1 else recorder.extend(arguments[0], read)

    return handle


def _power(recorder: "Recorder", function: Any, arguments: Arguments, keywords: Keywords) -> Tensor | None:
    is_square = len(arguments) == 2 and isinstance(arguments[1], numbers.Real) and arguments[1] == 2
    return _part("square")(recorder, function, arguments[:1], keywords) if is_square else None


def _cat(recorder: "Recorder", function: Any, arguments: Arguments, keywords: Keywords) -> Tensor | None:
    """Of what may be Fourier features."""
    named = {"dim" if key == "axis" else key: value for key, value in keywords.items()}
    parts, axis = _bound(arguments, named, tensors=[], dim=0) or [[], 0]
    if len(parts) < 2 or not all(is_pending(part) and part.tree is parts[0].tree for part in parts):
        return None
    layouts = [part.node.layout for part in parts]
    if len({x._replace(shape=x.shape[:-1]) for x in layouts}) > 1 or axis not in (-1, len(layouts[0].shape) - 1):
        return None
    result = Layout((*layouts[0].shape[:-1], sum(x.shape[-1] for x in layouts)), *layouts[0][1:3])
    step = Call(Kind.OTHER, "cat", lambda *tensors: torch.cat(tensors, -1), (), result)
    return None if layouts[0].strides else recorder.extend(parts[0], lambda *_: step, others=parts[1:])


def _view(
    recorder: "Recorder", function: Any, arguments: Arguments, keywords: Keywords, keeps_order: bool = True
) -> Tensor | None:
    if not arguments:
        return None
    return recorder.extend(
        arguments[0], lambda x, _: steps.read_view(function, keeps_order, x, arguments[1:], keywords)
    )


def _view_as(plain: Any) -> Handler:
    """These read only their second tensor's shape."""

    def handle(recorder: "Recorder", function: Any, arguments: Arguments, keywords: Keywords) -> Tensor | None:
        if keywords or len(arguments) != 2 or not isinstance(arguments[1], Tensor):
            return None
        shaped = arguments[0], tuple(arguments[1].shape)
        result = _view(recorder, plain, shaped, {})
        return call_plainly(plain, shaped, {}) if result is None else result

    return handle


def _dropout(recorder: "Recorder", function: Any, arguments: Arguments, keywords: Keywords) -> Tensor | None:
    """When it is off, it returns its very input."""
    is_off = len(arguments) == 1 and (keywords.get("p") == 0 or keywords.get("training") is False)
    return arguments[0] if is_off and is_pending(arguments[0]) and 0 <= keywords.get("p", 0) <= 1 else None


def _float(recorder: "Recorder", function: Any, arguments: Arguments, keywords: Keywords) -> Tensor | None:
    x = arguments[0]
    return x if not keywords and is_pending(x) and x.node.layout.dtype == torch.float32 else None


def _autograd(recorder: "Recorder", function: Any, arguments: Arguments, keywords: Keywords) -> None:
    recorder.finish(function.__name__)


def _functions(*names: str) -> list[Any]:
    return [getattr(owner, name) for name in names for owner in (torch, Tensor) if hasattr(owner, name)]


def _handlers() -> dict[Any, Handler]:
    turns = _functions("transpose", "permute", "t", "movedim", "moveaxis", "swapaxes", "swapdims", "__getitem__")
    table: list[tuple[list[Any], Handler]] = [
        ([functional.linear], _linear),
        (_functions("matmul", "__matmul__"), _product(torch.matmul, None, False)),
        (_functions("mm"), _product(torch.mm, 2, False)),
        (_functions("bmm"), _product(torch.bmm, 3, False)),
        (_functions("addmm"), _product(torch.addmm, 2, True)),
        (_functions("baddbmm"), _product(torch.baddbmm, 3, True)),
        ([torch.einsum], _einsum),
        *((_functions(f"conv{axes}d"), _convolution(axes)) for axes in (1, 2, 3)),
        ([functional.relu], _activation("relu", inplace=False)),
        ([functional.leaky_relu], _activation("leaky-relu", negative_slope=0.01, inplace=False)),
        ([functional.silu], _activation("silu", inplace=False)),
        ([functional.softplus], _activation("softplus", beta=1.0, threshold=20.0)),
        ([functional.gelu], _activation("gelu", approximate="none")),
        *((_functions(name), _part(name)) for name in ("abs", "exp", "square", "detach")),
        (_functions("pow", "__pow__"), _power),
        (_functions("neg", "__neg__"), _negative),
        (_functions("cat", "concat", "concatenate"), _cat),
        (_functions("view", "reshape", "flatten", "squeeze", "unsqueeze", "expand", "contiguous", "unflatten"), _view),
        (
            [*turns, *(getattr(Tensor, name).__get__ for name in ("T", "mT"))],
            functools.partial(_view, keeps_order=False),
        ),
        *(([getattr(Tensor, f"{name}_as")], _view_as(getattr(Tensor, name))) for name in ("view", "reshape", "expand")),
        ([functional.dropout], _dropout),
        ([Tensor.float], _float),
        (
            [torch.autograd.grad, torch.autograd.backward, *_functions("backward", "register_hook", "retain_grad")],
            _autograd,
        ),
    ]
    for own, name in {"sin": "sine", "cos": "cosine", "tanh": "tanh", "sigmoid": "sigmoid", "relu": "relu"}.items():
        table += [(_functions(own), _activation(name)), (_functions(f"{own}_"), _activation(name, in_place=True))]
    for name, operator in (("add", "add"), ("sub", "sub"), ("mul", "mul"), ("div", "truediv")):
        reflected = [f"__r{operator}__"] if name in ("add", "mul") else []
        table.append((_functions(name, f"__{operator}__", *reflected), _arithmetic(name, in_place=False)))
        table.append((_functions(f"{name}_", f"__i{operator}__"), _arithmetic(name, in_place=True)))
    return {function: handler for functions, handler in table for function in functions}


HANDLERS = _handlers()
