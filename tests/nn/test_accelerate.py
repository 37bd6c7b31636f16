import argparse
import copy
import inspect
import pickle

import pytest
import torch
from foreign_models import ModulatedSiren, Sine, coin_meta_step
from problems import relative_error, slope
from siren_pytorch import SirenNet, SirenWrapper
from torch import nn

import mscn_fast as mf
from mscn_fast import _cpu


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


class Inline(nn.Module):
    def __init__(self):
        super().__init__()
        self.linears = nn.ModuleList([nn.Linear(2, 16), nn.Linear(16, 16), nn.Linear(16, 1)])

    def forward(self, coords):
        for linear in self.linears[:-1]:
            coords = (linear(coords) * 3).sin()
        return self.linears[-1](coords) + 0.5


class Wrapper(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = stack()

    def forward(self, coords, gain=2.0):
        return {"out": self.net(coords) * gain}["out"]


class Skip(Inline):
    def forward(self, coords):
        h = self.linears[0](coords).sin()
        return self.linears[2](h + self.linears[1](h).sin())


def stack(*more, middle=16):
    return nn.Sequential(
        nn.Linear(2, 16), Sine(30), nn.Linear(16, middle, bias=False), Sine(2), nn.Linear(middle, 3), *more
    )


def assert_same_training(model, loss, engine_calls):
    original = copy.deepcopy(model)
    parameters, keys = list(model.parameters()), list(model.state_dict())
    assert mf.accelerate(model, backend="cpu") is model
    assert list(model.state_dict()) == keys and all(a is b for a, b in zip(model.parameters(), parameters, strict=True))
    engine_calls.clear()
    losses = [loss(module) for module in (model, original)]
    assert relative_error(*losses) < 1e-4
    ours, theirs = (
        torch.autograd.grad(value, list(module.parameters()))
        for value, module in zip(losses, (model, original), strict=True)
    )
    assert max(map(relative_error, ours, theirs)) < 1e-4
    assert engine_calls


@pytest.mark.parametrize("kind", ["linear", "mlp", "bias"])
@pytest.mark.parametrize(("scale", "shift"), [(False, True), (True, True), (True, False)])
def test_coin_training_loop_is_unchanged(engine_calls, kind, scale, shift):
    coords, targets = torch.rand(3, 7, 9, 2), torch.rand(3, 7, 9, 3)
    model = ModulatedSiren(kind=kind, scale=scale, shift=shift)
    assert_same_training(model, lambda module: coin_meta_step(module, coords, targets), engine_calls)
    assert list(inspect.signature(model.modulated_forward).parameters) == ["x", "latent"]


@pytest.mark.parametrize(
    "make",
    [
        stack,
        Inline,
        Wrapper,
        lambda: stack(nn.Sigmoid()),
        lambda: stack(Sine(1)),
        lambda: stack(middle=8),
        Skip,
        lambda: nn.Sequential(nn.Tanh(), *stack()),
        lambda: SirenNet(2, 24, 3, 3),
        lambda: SirenNet(2, 24, 3, 1, w0=2.0, use_bias=False, final_activation=nn.Sigmoid()),
    ],
)
def test_second_derivatives_by_coordinates_are_unchanged(engine_calls, make):
    coords = torch.rand(5, 11, 2, requires_grad=True)

    def loss(module):
        out = module(coords)
        return out.square().mean() + torch.autograd.grad(out.sum(), coords, create_graph=True)[0].square().mean()

    assert_same_training(make(), loss, engine_calls)


def test_siren_pytorch_modulator(engine_calls):
    wrapper, latent = SirenWrapper(SirenNet(2, 24, 3, 3), 9, 8, latent_dim=5), torch.randn(5)
    assert_same_training(wrapper, lambda module: module(latent=latent).square().mean(), engine_calls)
    assert [order for order, *_ in engine_calls] == [0, 1]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_uses_its_own_parameters(engine_calls, clone):
    model, x = mf.accelerate(stack(), backend="cpu"), torch.rand(9, 2)
    twin = clone(model)
    with torch.no_grad():
        twin[4].bias += 1
    engine_calls.clear()
    torch.testing.assert_close(twin(input=x), model(x) + 1)
    assert len(engine_calls) == 2


def test_accelerated_module_compiles_whole():
    model, x = mf.accelerate(stack(), backend="cpu"), torch.rand(9, 2)
    torch.testing.assert_close(torch.compile(model, fullgraph=True, backend="aot_eager")(x), model(x))


def test_later_changes_to_the_module_are_honoured():
    model, x = mf.accelerate(stack(), backend="cpu"), torch.rand(9, 2)
    model[1].w0 = 7
    torch.testing.assert_close(model(x), nn.Sequential(*model)(x))
    dropping = mf.accelerate(SirenNet(2, 24, 3, 2, dropout=0.5), backend="cpu")
    assert not torch.equal(dropping(x), dropping(x))


@pytest.mark.parametrize("points", [3, 4096])
@pytest.mark.parametrize(
    "make", [lambda: nn.Sequential(nn.Linear(2, 4), nn.ELU(), nn.Linear(4, 1)), lambda: nn.Linear(2, 2)]
)
def test_a_model_without_a_chain_warns_once(make, points):
    model = mf.accelerate(make())
    with pytest.warns(mf.MscnWarning, match="and no activation that fuses") as caught:
        for count in (points, points, 2 * points):
            copy.deepcopy(model)(torch.rand(count, 2))
    assert len(caught) == 1


def test_the_warning_gives_the_true_reason():
    with pytest.warns(mf.MscnWarning, match="float64"):
        mf.accelerate(SirenNet(2, 64, 1, 2, dropout=0.5).double())(torch.rand(20000, 2).double())


def test_nothing_else_warns(engine_calls):
    """Warnings are errors in these tests."""
    mf.accelerate(stack())(torch.rand(3, 2))
    mf.accelerate(stack(), backend="reference")(torch.rand(20000, 2))
    assert not engine_calls
    parts = mf.accelerate(nn.ModuleDict({"field": stack(), "other": nn.Sequential(nn.Linear(2, 2), nn.ELU())}))
    for name in ("other", "field"):
        parts[name](torch.rand(20000, 2))
    assert len(engine_calls) == 1


def test_explain_names_what_fused_and_what_broke_a_chain():
    points = torch.rand(20000, 2)
    assert (
        mf.explain(stack(), points)
        == "Fused on cpu: 2 -> 16 -> 16 -> 3, for 1 x 20000 points. It ends at the end of the call."
    )
    assert "too small" in mf.explain(stack(), points[:99])
    assert "float64" in mf.explain(stack().double(), points.double())
    assert "skip connection" in mf.explain(mf.accelerate(Skip(), backend="cpu"), points)
    assert "ends at dropout" in mf.explain(SirenNet(2, 64, 3, 2, dropout=0.5), points)
    assert "meets elu" in mf.explain(nn.Sequential(nn.Linear(2, 4), nn.ELU()), points)
    assert "for 2 x 20000" in mf.explain(ModulatedSiren().modulated_forward, points.repeat(2, 1, 1), torch.zeros(2, 8))


def test_a_call_that_fused_nothing_does_not_hold_back_a_larger_one(engine_calls):
    model = mf.accelerate(stack())
    for count in (5, 5, 20000, 5, 20000):
        model(torch.rand(count, 2))
    assert len(engine_calls) == 2


def test_a_latent_for_every_point_runs_plainly(engine_calls):
    model = mf.accelerate(ModulatedSiren(width=64, scale=True))
    assert model.modulated_forward(torch.rand(4000, 1, 2), torch.zeros(4000, 8)).shape == (4000, 1, 3)
    assert not engine_calls


def test_a_wide_network_fuses_where_that_is_faster(monkeypatch):
    monkeypatch.setattr("mscn_fast.ops.backends.budget._pool", None)
    monkeypatch.setattr("mscn_fast.ops.backends.cpu.IS_AMD", False)
    narrow, wide, points = SirenNet(2, 256, 1, 2), SirenNet(2, 512, 1, 2), torch.rand(2048, 2)
    mf.ops.set_memory_budget(0)
    assert mf.explain(narrow, points).startswith("Fused")
    assert "only with mf.ops.set_memory_budget(12) or more" in mf.explain(wide, points)
    mf.ops.set_memory_budget(12)
    assert mf.explain(wide, points).startswith("Fused")


def test_film_makes_no_copy_of_the_weights(monkeypatch):
    shapes, run = [], _cpu.run
    monkeypatch.setattr(_cpu, "run", lambda *given: shapes.append([x.shape for x in given[2][7:10]]) or run(*given))
    mf.accelerate(ModulatedSiren(scale=True)).modulated_forward(torch.rand(4, 2000, 2), torch.zeros(4, 8))
    assert shapes == [[(32, 2), (32, 32), (32, 32)]]


def test_bad_arguments():
    with pytest.raises(TypeError, match="Module"):
        mf.accelerate(torch.sin)
    with pytest.raises(ValueError, match="backend must be"):
        mf.accelerate(stack(), backend="gpu")
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        mf.accelerate(stack())(torch.rand(20000, 3))


@pytest.mark.parametrize("kind", ["linear", "mlp", "bias"])
def test_coin_checkpoint(tmp_path, kind):
    model = ModulatedSiren(kind=kind, scale=True, w0=50.0)
    args = argparse.Namespace(w0=50.0, modulate_scale=1, modulate_shift=1)
    torch.save({"args": args, "state_dict": model.state_dict()}, tmp_path / "model.pt")
    loaded = mf.nn.load_coinpp(tmp_path / "model.pt")
    inputs = torch.rand(2, 9, 2), torch.randn(2, loaded.latent_dim) / 100
    assert relative_error(loaded.modulated_forward(*inputs), model.modulated_forward(*inputs)) < 1e-4


def test_coin_checkpoint_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save({"args": Trap(), "state_dict": {}}, tmp_path / "model.pt")
    with pytest.raises(mf.ModelError):
        mf.nn.load_coinpp(tmp_path / "model.pt")
    assert not (tmp_path / "ran").exists()


def test_a_batched_jacobian_by_the_weights(engine_calls):
    model, x = stack(), torch.rand(20_000, 2, requires_grad=True)
    expected, actual = (
        torch.autograd.grad(each(x)[:4, 0], each[2].weight, torch.eye(4), is_grads_batched=True)[0]
        for each in (model, mf.accelerate(copy.deepcopy(model)))
    )
    assert engine_calls and relative_error(actual, expected) < 1e-4


def test_accelerated_models_stack_into_an_ensemble():
    models, x = [stack() for _ in range(3)], torch.rand(50, 2)
    expected = torch.stack([model(x) for model in models])
    state = torch.func.stack_module_state([mf.accelerate(model, backend="cpu") for model in models])
    assert (
        relative_error(torch.vmap(lambda *own: torch.func.functional_call(models[0], own, x))(*state), expected) < 1e-4
    )


def test_many_small_calls_before_a_network_are_soon_left_unwatched(engine_calls):
    class Encoded(Wrapper):
        def forward(self, coords):
            watched.append(torch.overrides.has_torch_function((coords,)))
            for _ in range(300):
                coords = coords.roll(1, 1)
            return self.net(coords)

    watched, model, x = [], mf.accelerate(Encoded()), torch.rand(20_000, 2)
    for _ in range(3):
        engine_calls.clear()
        model(x)
        assert len(engine_calls) == 1
    assert watched == [True, False, False]


def test_a_derivative_that_the_kernels_lack_ends_the_fusing(engine_calls):
    model, x, fused = mf.accelerate(stack()), torch.rand(20_000, 2, requires_grad=True), []
    for _ in range(2):
        engine_calls.clear()
        y = model(x)
        for _ in range(4):
            y = slope(y, x)
        fused.append(bool(engine_calls))
    assert fused == [True, False]
