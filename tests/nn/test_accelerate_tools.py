"""An accelerated module among PyTorch's tools, and other people's."""

import contextlib
import copy
import io
import threading

import higher
import onnx
import pytest
import torch
from foreign_models import ModulatedSiren, Sine
from problems import TOLERANCE, relative_error
from siren_pytorch import SirenNet
from toolchain import ROOT
from torch import nn
from torch.func import functional_call, grad, hessian, jvp, stack_module_state, vmap
from torch.nn.utils import parametrizations, parametrize
from torch.utils.checkpoint import checkpoint

import mscn_fast as mf
from mscn_fast.core import internals
from mscn_fast.nn.dropin import deferred

X = torch.rand(4096, 2, generator=torch.Generator().manual_seed(0)) * 2 - 1  # enough for `auto` to fuse


class Around(nn.Module):
    """A network, called as `how` says."""

    def __init__(self, how):
        super().__init__()
        self.net, self.before, self.after, self.how = chain(), nn.Linear(2, 2), nn.Linear(1, 1), how

    def forward(self, x):
        return self.after(self.how(self.net, self.before(x)))


def chain():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 64), Sine(9.0), nn.Linear(64, 64), Sine(2.0), nn.Linear(64, 1))


def gradients(model, outputs):
    outputs.float().square().mean().backward()
    return [outputs, *(parameter.grad for parameter in model.parameters())]


def assert_same(use, model=None, tolerance=1e-4):
    """`use` takes a module and gives tensors."""
    model = chain() if model is None else model
    fast = mf.accelerate(copy.deepcopy(model))
    for ours, theirs in zip(use(fast), use(model), strict=True):
        assert (ours is None) == (theirs is None)
        assert theirs is None or (ours.dtype == theirs.dtype and relative_error(ours, theirs) <= tolerance)


def maml_by_higher(model):
    with higher.innerloop_ctx(model, torch.optim.SGD(model.parameters(), 1e-2), copy_initial_weights=False) as (
        own,
        inner,
    ):
        for _ in range(2):
            inner.step((own(X) - X[:, :1]).square().mean())
        return gradients(model, own(X))


def maml_by_shallow_clone(model):
    def clone(module):
        twin = module.__new__(type(module))
        vars(twin).update(vars(module))
        twin._parameters = {name: value.clone() for name, value in module._parameters.items()}
        twin._modules = {name: clone(child) for name, child in module._modules.items()}
        return twin

    twin = clone(model)
    steps = iter(torch.autograd.grad(twin(X).square().mean(), list(twin.parameters()), create_graph=True))
    for module in twin.modules():
        module._parameters = {name: value - 0.01 * next(steps) for name, value in module._parameters.items()}
    return gradients(model, twin(X))


def maml_by_torch_func(model):
    def adapted(target):
        start = dict(model.named_parameters())
        steps = grad(lambda weights: (functional_call(model, weights, X) - target).square().mean())(start)
        return functional_call(model, {name: start[name] - 0.01 * steps[name] for name in start}, X)

    return gradients(model, vmap(adapted)(X.T[..., None]))


@pytest.mark.parametrize("make", [chain, lambda: SirenNet(2, 64, 1, 2)])
@pytest.mark.parametrize("use", [maml_by_higher, maml_by_shallow_clone, maml_by_torch_func])
def test_maml(engine_calls, use, make):
    assert_same(use, make())
    assert 2 in [order for order, *_ in engine_calls]


def as_accelerated(other, model):
    return other if type(model) is nn.Sequential else mf.accelerate(other)


def ensemble(model):
    weights = {
        name: x * torch.tensor([1.0, 0.5]).view(-1, *[1] * (x.ndim - 1))
        for name, x in stack_module_state([model, as_accelerated(chain(), model)])[0].items()
    }
    return [vmap(lambda each: functional_call(model, each, X))(weights)]


def hooked(model):
    seen = []
    model[1].register_forward_hook(lambda module, inputs, output: seen.append(output))
    model[3].register_forward_pre_hook(lambda module, inputs: inputs[0] / 2)
    model[4].register_full_backward_hook(lambda module, below, above: (3 * below[0],))
    return [*gradients(model, model(X)), *seen]


def in_inference_mode(model):
    with torch.inference_mode():
        return [model(X.repeat(5, 1))]


def in_a_thread(model):
    results = []
    threads = [threading.Thread(target=lambda: results.append(model(X))) for _ in range(3)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    return results


def saved_and_loaded(model):
    torch.save(model, file := io.BytesIO())
    return gradients(loaded := torch.load(io.BytesIO(file.getvalue()), weights_only=False), loaded(X))


def replicated(model):
    """What DataParallel does for each GPU."""
    twin = model._replicate_for_data_parallel()
    twin._modules["4"] = copy.deepcopy(model[4]).requires_grad_(False)
    twin[4].weight.mul_(2)
    return [twin(X), nn.DataParallel(model)(X)]


def weight_normed(model):
    parametrizations.weight_norm(model[2])
    return gradients(model, model(X))


def laplacian(model):
    x = X.clone().requires_grad_()
    (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
    rows = [torch.autograd.grad(slope[:, axis].sum(), x, create_graph=True)[0][:, axis] for axis in range(2)]
    return gradients(model, sum(rows))


def eikonal(model):
    x = X.clone().requires_grad_()
    return gradients(model, torch.autograd.grad(model(x).sum(), x, create_graph=True)[0].norm(dim=1) - 1)


FUSED = {
    **{use.__name__: use for use in (ensemble, in_inference_mode, in_a_thread, saved_and_loaded, replicated)},
    **{use.__name__: use for use in (weight_normed, laplacian, eikonal)},
    "checkpoint": lambda model: gradients(model, checkpoint(model, X, use_reentrant=False)),
    "reentrant checkpoint": lambda model: gradients(
        model, checkpoint(model, X.clone().requires_grad_(), use_reentrant=True)
    ),
    "changed in place": lambda model: [*gradients(model, model(X).mul_(2)), model(X).detach_()],
}
PLAIN = {
    "hooks": hooked,
    "half": lambda model: [model.half()(X.half())],
    "double": lambda model: gradients(model, model.double()(X.double())),
    "jvp": lambda model: jvp(model, (X,), (X,)),
    "hessian": lambda model: [hessian(lambda moved: model(X + moved).square().sum())(torch.zeros(2))],
    "compile": lambda model: gradients(model, torch.compile(model, fullgraph=True, backend="aot_eager")(X)),
    "export": lambda model: [torch.export.export(model, (X,)).module()(X)],
    "trace": lambda model: [torch.jit.trace(model, X)(X)],
    "script": lambda model: [torch.jit.script(model)(X)],
    "fx": lambda model: [torch.fx.symbolic_trace(model)(X)],
    "no points": lambda model: [model(X[:0]).sum() + 1],
}


@pytest.mark.parametrize("name", FUSED)
def test_stays_fused(engine_calls, name):
    assert_same(FUSED[name])
    assert engine_calls


@pytest.mark.filterwarnings("ignore:accelerate fused nothing.*a linear map in torch.float")
@pytest.mark.parametrize("name", PLAIN)
def test_gives_what_the_plain_model_gives(name):
    assert_same(PLAIN[name])


@torch.jit.script
def scripted(x):
    return x.exp()


class Exponential(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.exp()

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].exp()


bound_early = Exponential.apply
INSIDE = {
    "checkpoint": lambda net, x: checkpoint(net, x, use_reentrant=False),
    "checkpoint of a function": lambda net, x: checkpoint(lambda at: net(at * 2).exp(), x, use_reentrant=False),
    "checkpoint after": lambda net, x: checkpoint(torch.exp, net(x), use_reentrant=False),
    "reentrant checkpoint": lambda net, x: checkpoint(net, x, use_reentrant=True),
    "custom function": lambda net, x: bound_early(net(x)),
    "script function": lambda net, x: scripted(net(x)),
    "script module": lambda net, x: torch.jit.script(nn.Softplus())(net(x)),
    "compiled function": lambda net, x: torch.compile(lambda y: y.exp() + 1, backend="aot_eager")(net(x)),
    "operator": lambda net, x: torch.ops.aten.exp(net(x)),
    "grad": lambda net, x: grad(lambda at: net(at).sum())(x).sum(1, keepdim=True),
    "vmap after": lambda net, x: vmap(torch.exp)(net(x)),
    "cat": lambda net, x: torch.cat([net(x), net(-x)]),
    "numpy": lambda net, x: torch.from_numpy(net(x).detach().numpy()),
}


def test_a_custom_function_never_drops_the_gradient_of_a_proxy(monkeypatch):
    """A result stays a proxy where torch's C++ side holds it too."""
    monkeypatch.setattr(deferred, "_become", lambda proxy, value: value)
    refusal = pytest.raises(mf.BackendError, match="put off") if internals.APPLY_IS_NATIVE else contextlib.nullcontext()
    with refusal:
        assert_same(lambda model: gradients(model, model(X)), Around(INSIDE["custom function"]))


@pytest.mark.parametrize("name", INSIDE)
def test_inside_forward(engine_calls, name):
    assert_same(lambda model: gradients(model, model(X)), Around(INSIDE[name]))
    assert engine_calls


def test_an_expanded_scale_that_is_differentiated():
    class Film(nn.Module):
        def forward(self, x, scale):
            scale = scale.expand(len(x), 64)
            return chain()[2](chain()[0](x).mul(scale).sin()).sin(), scale

    def use(model):
        outputs, scale = model(X, torch.ones(1, 64, requires_grad=True))
        return torch.autograd.grad(outputs.sum(), scale)

    assert_same(use, Film())


def test_autocast(engine_calls):
    model = ModulatedSiren(64, 3, w0=3.0)
    inputs = X[None], torch.zeros(1, 8)
    exact = model.modulated_forward(*inputs)
    with torch.autocast("cpu"):
        plain, fast = (each.modulated_forward(*inputs) for each in (model, mf.accelerate(copy.deepcopy(model))))
    assert fast.dtype == plain.dtype and relative_error(fast, exact) < TOLERANCE["bf16"]
    assert [bf16 for *_, bf16 in engine_calls] == [True]


def test_fp16_autocast_on_the_cpu_is_no_less_exact(engine_calls):
    model, inputs = ModulatedSiren(64, 3, w0=3.0), (X[None], torch.zeros(1, 8))
    exact = model.modulated_forward(*inputs)
    with torch.autocast("cpu", torch.float16):
        plain, fast = (each.modulated_forward(*inputs) for each in (model, mf.accelerate(copy.deepcopy(model))))
    assert fast.dtype == plain.dtype and relative_error(fast, exact) <= relative_error(plain, exact)
    assert [bf16 for *_, bf16 in engine_calls] == [False]


def test_ddp(tmp_path, engine_calls):
    def use(model):
        wrapped = nn.parallel.DistributedDataParallel(model)
        return gradients(model, wrapped(X))

    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        assert_same(use)
    finally:
        torch.distributed.destroy_process_group()
    assert engine_calls


def test_onnx_gets_the_plain_graph():
    def operators(model):
        torch.onnx.export(model, (X,), file := io.BytesIO(), dynamo=False)
        return [node.op_type for node in onnx.load_from_string(file.getvalue()).graph.node]

    assert operators(mf.accelerate(chain())) == operators(chain())


def test_restore(engine_calls):
    model = mf.accelerate(mf.accelerate(SirenNet(2, 64, 1, 2)))
    model.scale = nn.Parameter(torch.ones(()))
    parametrize.register_parametrization(model, "scale", nn.Identity())
    assert mf.restore(model) is model
    parametrize.remove_parametrizations(model, "scale")
    assert type(model) is SirenNet and model(X).shape == (4096, 1) and not engine_calls
    assert repr(mf.accelerate(chain())) == repr(chain())


def test_an_error_in_forward_leaves_nothing_behind(engine_calls):
    def fail(net, x):
        fail.kept = net(x)
        raise KeyError

    model = mf.accelerate(Around(fail))
    with pytest.raises(KeyError):
        model(X)
    assert relative_error(fail.kept, model.net(model.before(X))) < 1e-6
    assert len(engine_calls) == 2 and not torch.overrides._get_current_function_mode()


def test_modules_that_version_0_1_accelerated_still_load(engine_calls):
    models = torch.load(ROOT / "tests/golden/accelerated.pt", weights_only=False)
    calls = {
        "chain": lambda model: model(X),
        "coin": lambda model: model.modulated_forward(X[None], torch.ones(1, 4)),
        "net": lambda model: model(X),
    }
    for name, model in models.items():
        engine_calls.clear()
        outputs = calls[name](model)
        assert len(engine_calls) == 1 and not {"forward", "modulated_forward"} & set(vars(model))
        assert relative_error(outputs, calls[name](mf.restore(model))) < 1e-4 and len(engine_calls) == 1
