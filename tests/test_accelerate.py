import argparse
import copy
import inspect
import pickle

import pytest
import torch
from foreign_models import ModulatedSiren, Sine, coin_meta_step
from problems import relative_error
from siren_pytorch import SirenNet, SirenWrapper
from torch import nn

import mscn_fast as mf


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
    with pytest.warns(mf.MscnWarning, match="modulator was left alone"):
        assert_same_training(wrapper, lambda module: module(latent=latent).square().mean(), engine_calls)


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


class Impostor(ModulatedSiren):
    def modulated_forward(self, x, latent):
        return super().modulated_forward(x, latent) * 1.1


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: nn.Sequential(nn.Linear(2, 4), nn.ReLU(), nn.Linear(4, 1)), "ReLU"),
        (lambda: stack(middle=8), "differ in width"),
        (lambda: stack().double(), "float64"),
        (lambda: nn.Linear(2, 2), "no two linear layers"),
        (Skip, "no linear layer, sine or constant"),
        (Impostor, "differs from its own on a probe"),
    ],
)
def test_what_it_cannot_speed_up_is_left_alone(make, reason):
    model = make()
    before = set(vars(model))
    with pytest.warns(mf.MscnWarning, match=reason):
        mf.accelerate(model)
    assert set(vars(model)) == before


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
