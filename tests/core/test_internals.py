"""Each private name of PyTorch's does what we take it to do. CI runs this on the oldest torch and on the newest."""

import ast
import re
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.autograd.graph import saved_tensors_hooks
from torch.overrides import BaseTorchFunctionMode
from torch.utils.flop_counter import FlopCounterMode

import mscn_fast as mf
from mscn_fast.core import internals

X = torch.ones(2, 3)
PACKAGE = Path(mf.__file__).parent


class Doubling(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, watch=list):
        ctx.watch, ctx.seen = watch, internals.has_forward_grad()
        return 2 * x

    @staticmethod
    def backward(ctx, gradient):
        ctx.watch((ctx, gradient))
        return 2 * gradient, None


class Hollow(torch.Tensor):
    @classmethod
    def __torch_function__(cls, *given, **keywords):
        return "the subclass"

    @classmethod
    def __torch_dispatch__(cls, *given, **keywords):
        raise NotImplementedError


def test_transforms():
    def inner(x):
        assert internals.are_transforms_active() and internals.transform_depth() == 2
        assert internals.transform_kinds() == ["Vmap", "Grad"] and not internals.has_storage(x)
        assert internals.outside_transforms(x) is X
        with internals.leaving_a_transform():
            assert internals.transform_depth() == 1
        return x.sum()

    torch.func.vmap(torch.func.grad(inner))(X)
    torch.func.functionalize(lambda x: x + (internals.transform_kinds() == ["Functionalize"] or None))(X)
    assert not (internals.are_transforms_active() or internals.transform_kinds()) and internals.has_storage(X)


def test_modes():
    with FlopCounterMode(display=False):
        assert internals.dispatch_mode_count() == 1
        with internals.without_dispatch_modes():
            assert internals.dispatch_mode_count() == 0
    with BaseTorchFunctionMode() as mode:
        assert internals.active_function_modes() == [mode]
        with internals.without_torch_function():
            assert internals.active_function_modes() == []


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_tracing_and_forward_mode():
    seen = []
    torch.jit.trace(lambda x: seen.append(internals.is_tracing()) or x + 1, X, check_trace=False)
    with forward_ad.dual_level():
        assert internals.dual_level() == 0
    assert seen == [True] and not internals.is_tracing() and internals.dual_level() < 0


def test_saved_tensor_hooks():
    with saved_tensors_hooks(repr, str):
        with internals.leaving_saved_tensor_hooks():
            assert internals.saved_tensor_hooks() is None
        assert internals.saved_tensor_hooks() == (repr, str)


def test_a_constant_to_the_compiler_is_not_traced():
    marked = internals.constant_to_the_compiler(lambda: len(list(PACKAGE.glob("__init__.py"))))
    assert torch.equal(torch.compile(lambda x: x + marked(), backend="eager", fullgraph=True)(X), X + 1)


def test_the_backward_run():
    leaf, seen = X.clone().requires_grad_(), []
    middle = 1 * leaf

    def watch(given):
        runs_on = internals.will_execute(middle.grad_fn.next_functions[0][0]) if len(seen) == 0 else None
        seen.append((internals.backward_run(), runs_on, internals.is_batched_gradient(given[1])))

    result = Doubling.apply(middle, watch)
    torch.autograd.grad(result, middle, X, retain_graph=True)
    torch.autograd.grad(result, middle, X.expand(4, 2, 3), is_grads_batched=True)
    assert [each[1:] for each in seen] == [(False, False), (None, True)] and 0 <= seen[0][0] != seen[1][0]
    assert internals.is_node_of(result.grad_fn, Doubling) and not internals.is_node_of(middle.grad_fn, Doubling)
    assert internals.has_forward_grad() and not result.grad_fn.seen


def test_what_autograd_knows_of_a_tensor():
    expanded = torch.ones(1, 3, requires_grad=True).expand(2, 3)
    assert internals.shape_before_expanding(expanded) == (1, 3) and internals.shape_before_expanding(X) is None
    assert not internals.has_hooks(expanded) and expanded.register_hook(print) and internals.has_hooks(expanded)
    assert internals.reshape_as_no_view(expanded + 1, (6,))._base is None


def test_views_and_changes_in_place():
    row = (whole := torch.ones(2, 3)).T[0]
    assert internals.viewed_by(whole) is whole and internals.viewed_by(row) is whole
    before = internals.version_of(whole)
    row.add_(1)
    assert internals.version_of(whole) > before


def test_a_tensor_without_memory():
    hollow = internals.without_memory(Hollow, (2, 3), torch.half, X.device)
    with internals.without_subclass_functions():
        assert (hollow.shape, hollow.dtype) == ((2, 3), torch.half)
        with pytest.raises(RuntimeError):
            hollow.data_ptr()
    assert hollow.shape == "the subclass"


def test_swapping_contents():
    one, other = torch.zeros(1), torch.ones(2)
    internals.swap_contents(one, other)
    assert (one.tolist(), other.tolist()) == ([1, 1], [0]) and internals.holder_count(one) == 1
    other.requires_grad_().grad = one[:1].clone()
    view = one.view(2)
    assert internals.holder_count(one) > 1 == internals.holder_count(view)


def test_work_on_each_tensor():
    tensors = [torch.tensor([1.0]), torch.tensor([3.0])]
    internals.add_each(tensors, 1)
    internals.multiply_each(tensors, 2)
    internals.lerp_each(tensors, [torch.zeros(1)] * 2, 0.25)
    assert torch.cat(internals.roots(internals.products(tensors, tensors))).tolist() == [3, 6]
    assert torch.cat(internals.quotients(tensors, tensors[::-1])).tolist() == [0.5, 2]


def test_the_guard():
    is_alike = internals.guard_for([X])
    assert is_alike(X + 1) and not any(map(is_alike, (X[:1], X.T.contiguous().T, X.half(), nn.Parameter(X))))
    with torch.autocast("cpu"):
        assert not is_alike(X)


def test_the_convolution():
    given = torch.rand(1, 2, 6, 6), torch.rand(3, 2, 3, 3), torch.rand(3), 2, 1
    torch.testing.assert_close(internals.convolve_without_tf32(*given), torch.conv2d(*given))


def test_modules():
    model, copy = nn.Sequential(nn.ReLU()), nn.Sequential.__new__(nn.Sequential)
    internals.copy_state(model, copy)
    assert copy[0] is model[0] and len(copy.append(nn.Tanh())) == 2 * len(model)
    assert internals.is_compiled(torch.compile(model, backend="eager")) and not internals.is_compiled(model)


def test_a_transform_converts_a_tensor_of_our_own_kind():
    class Own(torch.Tensor):
        __torch_function__ = torch._C._disabled_torch_function_impl

    internals.convert_for_transforms(Own, lambda tensor, converted=3 * X: converted)
    assert torch.equal(torch.func.grad(lambda x: x.square().sum())(X.as_subclass(Own)), 6 * X)


def patched_classes():
    function = torch.autograd.function
    owners = function._SingleLevelFunction, function.FunctionMeta, torch._C.ScriptFunction, torch._C.ScriptMethod
    return [dict(vars(owner)) for owner in owners]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_entrances_are_watched_for_a_while():
    script, apply, seen, before = torch.jit.trace(torch.sin, X), Doubling.apply, [], patched_classes()
    with internals.watching_entrances(lambda given, name: seen.append(name) or given, seen.append):
        apply(X), script(X)
    assert {*seen} == {"Doubling", "TorchScript"} and patched_classes() == before
    assert internals.APPLY_IS_NATIVE == (torch.__version__ >= "2.14")


def test_restore_and_explain_leave_no_patch():
    model = nn.Sequential(nn.Linear(3, 3))
    mf.restore(model)
    before = patched_classes()
    mf.accelerate(model, backend="reference")(X)
    assert patched_classes() != before
    mf.restore(model)
    assert patched_classes() == before
    mf.explain(model, X)
    assert patched_classes() == before


def test_each_name_is_tested_and_no_other_module_has_any():
    own = Path(internals.__file__)
    names = {
        name
        for name in vars(internals)
        if name[0] != "_" and re.search(rf"(?m)^(def |[\w, ]*)\b{name}\b[(, ]", own.read_text())
    }
    imported = {alias.name for node in ast.parse(own.read_text()).body for alias in getattr(node, "names", ())}
    assert not {name for name in names - imported - {"F"} if f"internals.{name}" not in Path(__file__).read_text()}
    private = re.compile(r"\b(torch|forward_ad|Tensor)(\.\w+)*\._[a-zA-Z]|from torch\S* import .*\b_[a-z]")
    assert [path.name for path in PACKAGE.rglob("*.py") if private.search(path.read_text())] == [own.name]
