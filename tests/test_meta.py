import copy
import math

import pytest
import torch
from problems import relative_error
from tiny import psnr, thumbnails, tiny, train

import mscn_fast as mf
from mscn_fast.meta.inner import adapt, fit
from mscn_fast.meta.learner import Adapted, Learner
from mscn_fast.meta.outer import meta_loss
from mscn_fast.nn import HardConcreteGates
from mscn_fast.signals import Signal, modality_for
from mscn_fast.training.baselines import BASELINES
from mscn_fast.training.presets import preset_names, preset_text

FORMS = {
    "modulations": tiny(),
    "latents": tiny(adaptation={"latents": 7}),
    "centred": tiny(network={"centred": True}),
    "per-signal": tiny(sparsity={"per_signal": True}),
    "activations": tiny(adaptation={"form": "activations"}),
    "layer groups": tiny(sparsity={"groups": "layers", "budget": 2}),
    "first order": tiny(adaptation={"first_order": True}, sparsity={"samples": 2}),
    "gradients": tiny("sparse-gradients"),
    "fixed rate, free biases": tiny("sparse-gradients", adaptation={"meta_sgd": "off"}, sparsity={"biases": False}),
    "unit groups": tiny("sparse-gradients", sparsity={"groups": "units", "budget": 5}),
    "fully sparse": tiny("sparse-gradients", adaptation={"form": "sparse", "meta_sgd": "clamped"}),
}


def task_of(config, count=13):
    return modality_for(config.signal).fitting_task(Signal(thumbnails(count)))


def test_gates_match_their_closed_forms():
    torch.manual_seed(0)
    gates = HardConcreteGates(200_000, -0.7)
    assert (gates() > 0).float().mean() == pytest.approx(gates.open_probability()[0].item(), abs=0.005)
    assert gates.eval()()[0].item() == pytest.approx(1.2 / (1 + math.exp(0.7)) - 0.1)
    shut = HardConcreteGates(1, -math.log(100))
    assert shut.open_probability().item() == pytest.approx(0.047, abs=1e-3) and not shut.is_open()


@pytest.mark.parametrize("backend", ["cpu", "auto"])
@pytest.mark.parametrize("form", FORMS)
def test_meta_gradient_matches_the_float64_reference(form, backend):
    learner, task = Learner(FORMS[form], 2, 3), task_of(FORMS[form])
    oracle, noise = copy.deepcopy(learner).double(), torch.linspace(0.2, 0.8, len(learner.gates))
    learner.backend, oracle.backend = backend, "reference"
    exact = task._replace(coords=task.coords.double(), targets=task.targets.double())
    meta_loss(learner, task, task, noise).mean().backward()
    meta_loss(oracle, exact, exact, noise.double()).mean().backward()
    ours, theirs = (
        torch.cat([p.grad.flatten() for p in each.parameters() if p.grad is not None]) for each in (learner, oracle)
    )
    assert relative_error(ours, theirs) < 1e-4


@pytest.mark.parametrize("form", ["modulations", "latents", "gradients"])
def test_meta_gradient_is_the_true_second_order_one(form):
    learner, task = Learner(FORMS[form], 2, 3).double(), task_of(FORMS[form], 2)
    task = task._replace(coords=task.coords.double(), targets=task.targets.double())
    weight, noise = learner.siren.weights[1], torch.full((len(learner.gates),), 0.4).double()
    (gradient,) = torch.autograd.grad(meta_loss(learner, task, task, noise).sum(), weight)
    losses = []
    for change in (1e-6, -2e-6):
        weight.data[1, 2] += change
        losses.append(meta_loss(learner, task, task, noise).sum().item())
    assert gradient[1, 2].item() == pytest.approx((losses[0] - losses[1]) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_ends_at_its_budget_and_codes_a_file(form):
    model, image = train(FORMS[form]), thumbnails(1)[0]
    assert model.learner.open_gates() == FORMS[form].sparsity.budget
    with torch.no_grad():
        task = task_of(model.config, 1)
        adapted = fit(model.learner, task)
        expected = model.learner.outputs(adapted, task.coords).view(8, 8, 3).clamp(0, 1) * 255
    if form == "per-signal":
        assert (adapted.gate > 0).sum() == 24
    assert psnr(expected, mf.decode(mf.encode(image, bits=8, model=model), model=model)) > 35


def test_signals_choose_different_gates_and_pay_for_them():
    model = train(FORMS["per-signal"])
    codes = model.space.pack(fit(model.learner, task_of(model.config))).shaped(13, 1, 1)
    assert len(codes.pattern.unique(dim=0)) > 1
    coder = model.coders["uniform"]
    assert (coder.estimate(codes, 6) > coder.estimate(codes._replace(pattern=None), 6)).all()


@pytest.mark.parametrize("name", BASELINES)
def test_baselines_spend_the_same_budget(name):
    model = train(tiny() if name == "functa" else tiny("sparse-gradients"), modulations=40, baseline=name)
    assert model.space.size == 40 if name not in ("dense-narrow", "scratch") else abs(model.space.size - 40) <= 8
    assert mf.decode(mf.encode(thumbnails(1)[0], model=model), model=model).shape == (8, 8, 3)


def test_a_larger_penalty_shuts_more_gates():
    counts = [
        train(tiny(sparsity={"budget": 0, "penalty": penalty}, training={"steps": 80})).learner.open_gates()
        for penalty in (1e-5, 0.1)
    ]
    assert counts[0] > 2 * counts[1] > 0


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_training_converges(backend):
    model = train(tiny(training={"steps": 120, "batch": 4}), backend=backend)
    images = thumbnails(80)[48:]
    decoded = mf.decode_batch(mf.encode_batch(images, model=model), model=model)
    assert psnr(images, decoded) > psnr(images, thumbnails().mean(0)) + 4


def test_layers_below_the_lowest_open_gate_run_once(engine_calls):
    learner, task = Learner(tiny(), 2, 3).eval().requires_grad_(False), task_of(tiny())
    learner.backend = "cpu"
    learner.gates.freeze_(torch.arange(48) >= 33)
    expected = adapt(learner, learner.objective(task), 1).code
    learner.skip_shut_layers()
    engine_calls.clear()
    assert relative_error(adapt(learner, learner.objective(task), 1).code, expected) < 1e-5
    assert [order for order, *_ in engine_calls] == [0, 1]


def test_ema_averages_the_iterates():
    learner, task = Learner(tiny(), 2, 3).eval().requires_grad_(False), task_of(tiny())
    one, two = (adapt(learner, learner.objective(task), steps).code for steps in (1, 2))
    assert relative_error(adapt(learner, learner.objective(task), 2, ema=0.5).code, two / 2 + one / 4) < 1e-6


def test_a_diverging_inner_loop_is_caught():
    learner, task = (
        Learner(tiny(adaptation={"rate": (300.0, 300.0)}), 2, 3).eval().requires_grad_(False),
        task_of(tiny()),
    )
    objective = learner.objective(task)
    wild = adapt(learner, objective, 2)
    start = learner.loss(Adapted(wild.code * 0, wild.gate), objective)
    assert (learner.loss(wild, objective) > 1.1 * start).any()
    assert (learner.loss(fit(learner, task), objective) <= 1.011 * start).all()


@pytest.mark.parametrize("name", preset_names())
def test_presets_load(name):
    config = mf.load_preset(name)
    assert modality_for(config.signal).name == config.signal.modality
    assert config.sparsity.budget or config.sparsity.penalty


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_presets_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "mine.toml").write_text(preset_text("fields"), encoding, newline="\r\n")
    assert mf.load_preset(tmp_path / "mine.toml") == mf.load_preset("fields")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[network]\nwidht = 3", "widht"),
        ("[netwrok]", "netwrok"),
        ("", "empty"),
        ("[network]\nwidth = -1", "network.width"),
        ("[network\n", "line 1"),
        ("[sparsity]\nbudget = 3\npenalty = 0.1", "not both"),
    ],
)
def test_a_wrong_preset_is_an_error(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(mf.ConfigError, match=message):
        mf.load_preset(tmp_path / "mine.toml")
