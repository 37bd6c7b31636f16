"""Every private name of PyTorch's that we use. tests/core/test_internals.py holds each to what we expect of it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn, overrides
from torch._C import _autograd, _functorch
from torch._functorch import pyfunctorch
from torch.autograd import forward_ad
from torch.utils import _python_dispatch, _pytree

F = TypeVar("F", bound=Callable[..., Any])

# Who is watching

are_transforms_active = torch._C._are_functorch_transforms_active
transform_depth = _functorch.get_dynamic_layer_stack_depth
leaving_a_transform = pyfunctorch.temporarily_pop_interpreter_stack
dispatch_mode_count = torch._C._len_torch_dispatch_stack
without_dispatch_modes = _python_dispatch._disable_current_modes
without_torch_function = torch._C.DisableTorchFunction
without_subclass_functions = torch._C.DisableTorchFunctionSubclass
is_tracing = torch._C._is_tracing
has_forward_grad = torch._C._is_fwd_grad_enabled  # it is off inside a custom autograd.Function


def dual_level() -> int:
    """Negative outside forward-mode differentiation."""
    return forward_ad._current_level


def transform_kinds() -> list[str]:
    """Such as "Grad", "Vmap" and "Functionalize"."""
    return [transform.key().name for transform in _functorch.get_interpreter_stack() or ()]


def active_function_modes() -> list[Any]:
    return overrides._get_current_function_mode_stack() if torch._C._is_torch_function_mode_enabled() else []


def saved_tensor_hooks() -> Any:
    """The innermost pair, or None."""
    return _autograd._top_saved_tensors_default_hooks(False)


@contextlib.contextmanager
def leaving_saved_tensor_hooks() -> Iterator[None]:
    hooks = saved_tensor_hooks()
    _autograd._pop_saved_tensors_default_hooks()
    try:
        yield
    finally:
        _autograd._push_saved_tensors_default_hooks(*hooks)


def constant_to_the_compiler(function: F) -> F:
    """What torch.compiler.assume_constant_result does, without the seconds that it takes to import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


# Autograd

backward_run = torch._C._current_graph_task_id
will_execute = torch._C._will_engine_execute_node
is_batched_gradient = _functorch.is_legacy_batchedtensor  # as `is_grads_batched` makes them


def is_node_of(node: Any, function: type[torch.autograd.Function]) -> bool:
    return isinstance(node, function._backward_cls)


def has_hooks(tensor: Tensor) -> bool:
    return bool(tensor._backward_hooks)


def shape_before_expanding(tensor: Tensor) -> tuple[int, ...] | None:
    """None unless autograd knows it as a result of `expand`."""
    node: Any = tensor.grad_fn
    return tuple(node._saved_self_sym_sizes) if type(node).__name__ == "ExpandBackward0" else None


# Tensors

has_storage = torch._C._has_storage
swap_contents = torch._C._swap_tensor_impl
holder_count = Tensor._use_count  # type: ignore[attr-defined]  # on the C++ side
reshape_as_no_view = torch.ops.aten._unsafe_view.default
add_each, multiply_each, lerp_each = torch._foreach_add_, torch._foreach_mul_, torch._foreach_lerp_
products, quotients, roots = torch._foreach_mul, torch._foreach_div, torch._foreach_sqrt


def viewed_by(tensor: Tensor) -> Tensor:
    """The tensor whose view it is, or else itself."""
    return tensor if tensor._base is None else tensor._base


def version_of(tensor: Tensor) -> int:
    """It rises with each change in place. An inference tensor has none."""
    return tensor._version


def outside_transforms(tensor: Tensor) -> Tensor:
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def without_memory(kind: type[Tensor], shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Any:
    """A tensor of this subclass. Native code that asks for its memory gets an error, and no null pointer."""
    tensor = Tensor._make_wrapper_subclass(kind, shape, dtype=dtype, device=device)
    torch._C._set_throw_on_mutable_data_ptr(tensor)
    return tensor


def guard_for(tensors: Sequence[Tensor]) -> Callable[..., bool]:
    """torch.compile's native test that tensors are like these, and that the thread's modes are as they are now."""
    sizes: Any = [list(tensor.shape) for tensor in tensors]
    strides: Any = [list(tensor.stride()) for tensor in tensors]
    return torch._C._dynamo.guards.TensorGuards(*tensors, dynamic_dims_sizes=sizes, dynamic_dims_strides=strides).check


def convolve_without_tf32(x: Tensor, kernel: Tensor, bias: Tensor, stride: int, padding: int) -> Tensor:
    cudnn, geometry = torch.backends.cudnn, ([stride] * 2, [padding] * 2, [1, 1], False, [0, 0], 1)
    return torch._convolution(x, kernel, bias, *geometry, cudnn.benchmark, True, cudnn.enabled, allow_tf32=False)


# Modules


def is_compiled(module: nn.Module) -> bool:
    return type(module).__module__.startswith("torch._dynamo")


def copy_state(source: nn.Module, target: nn.Module) -> None:
    """They share their tensors and children, but a child can be replaced in one alone."""
    vars(target).update(vars(source), _modules=dict(source._modules))


# Entrances that link a tensor into autograd without asking its class

# From torch 2.14 on. No wrapper can then see its arguments, since `f = MyFunction.apply` is often bound at import.
APPLY_IS_NATIVE = not isinstance(vars(torch.autograd.Function)["apply"], classmethod)


def convert_for_transforms(kind: type[Tensor], convert: Callable[[Any], Tensor]) -> None:
    """torch.func takes its inputs apart as trees, so this converts a tensor of our own `kind` on its way in."""
    _pytree.register_pytree_node(kind, lambda tensor: ([convert(tensor)], None), lambda leaves, _: next(iter(leaves)))


@contextlib.contextmanager
def watching_entrances(convert: Callable[[Any, str], Any], announce: Callable[[str], None]) -> Iterator[None]:
    """Patches autograd.Function and TorchScript for the whole process, for as long as this lasts.

    `convert` gets their arguments, and a name for the entrance. Where they cannot be seen, `announce` gets the name.
    """
    # Function.apply ends in this class's. Patching Function itself would miss the common `f = MyFunction.apply`.
    base: Any = torch.autograd.function._SingleLevelFunction

    def apply(cls: Any, *arguments: Any, **keywords: Any) -> Any:
        return super(base, cls).apply(*convert(arguments, cls.__name__), **keywords)

    def look_up(cls: type, name: str) -> Any:
        if name == "setup_context":  # all that Python sees of a native `apply` before the arguments are linked
            announce(cls.__name__)
        return type.__getattribute__(cls, name)

    def converting(call: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *given, **keywords: call(*convert(given, "TorchScript"), **convert(keywords, "TorchScript"))

    native = torch.autograd.function.FunctionMeta, "__getattribute__", look_up
    patches: list[Any] = [native if APPLY_IS_NATIVE else (base, "apply", classmethod(apply))]
    patches += [(own, "__call__", converting(own.__call__)) for own in (torch._C.ScriptFunction, torch._C.ScriptMethod)]
    with contextlib.ExitStack() as stack:
        for owner, name, replacement in patches:
            is_own = name in vars(owner)
            stack.callback(*(setattr, owner, name, vars(owner)[name]) if is_own else (delattr, owner, name))
            setattr(owner, name, replacement)
        yield
