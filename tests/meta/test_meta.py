import copy

import pytest
import torch
from problems import relative_error
from tiny import plain_maml, psnr, thumbnails, tiny, train

import mscn_fast as mf
from mscn_fast.meta import forms
from mscn_fast.meta.learner import Adapted, Learner
from mscn_fast.meta.methods.descent import adapt
from mscn_fast.meta.outer import meta_loss
from mscn_fast.signals import Signal, modality_for

FORMS = {
    "modulations": plain_maml(),
    "latents": plain_maml(adaptation={"latents": 7}),
    "centred": plain_maml(network={"centred": True}),
    "per-signal": plain_maml(sparsity={"per_signal": True}),
    "activations": plain_maml(adaptation={"form": "activations"}),
    "layer groups": plain_maml(sparsity={"groups": "layers", "budget": 2}),
    "first order": plain_maml(adaptation={"first_order": True}, sparsity={"samples": 2}),
    "gradients": tiny("sparse-gradients-maml"),
    "fixed rate, free biases": tiny(
        "sparse-gradients-maml", adaptation={"meta_sgd": "off"}, sparsity={"biases": False}
    ),
    "unit groups": tiny("sparse-gradients-maml", sparsity={"groups": "units", "budget": 5}),
    "fully sparse": tiny("sparse-gradients-maml", adaptation={"form": "sparse", "meta_sgd": "clamped"}),
}


def task_of(config, count=13):
    return modality_for(config.signal).fitting_task(Signal(thumbnails(count)))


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
        adapted = model.learner.fit(task)
        expected = model.learner.outputs(adapted, task.coords).view(8, 8, 3).clamp(0, 1) * 255
    if form == "per-signal":
        assert (adapted.gate > 0).sum() == 24
    assert psnr(expected, mf.decode(mf.encode(image, bits=8, model=model), model=model)) > 35


def test_signals_choose_different_gates_and_pay_for_them():
    model = train(FORMS["per-signal"])
    codes = model.space.pack(model.learner.fit(task_of(model.config))).shaped(13, 1, 1)
    assert len(codes.pattern.unique(dim=0)) > 1
    coder = model.coders["uniform"]
    assert (coder.estimate(codes, 6) > coder.estimate(codes._replace(pattern=None), 6)).all()


def test_layers_below_the_lowest_open_gate_run_once(engine_calls):
    learner, task = Learner(plain_maml(), 2, 3).eval().requires_grad_(False), task_of(plain_maml())
    learner.backend = "cpu"
    learner.gates.freeze_(torch.arange(48) >= 33)
    expected = adapt(learner, learner.objective(task), 1).code
    learner.skip_shut_layers()
    engine_calls.clear()
    assert relative_error(adapt(learner, learner.objective(task), 1).code, expected) < 1e-5
    assert [order for order, *_ in engine_calls] == [0, 1]


def test_ema_averages_the_iterates():
    learner, task = Learner(plain_maml(), 2, 3).eval().requires_grad_(False), task_of(plain_maml())
    one, two = (adapt(learner, learner.objective(task), steps).code for steps in (1, 2))
    assert relative_error(adapt(learner, learner.objective(task), 2, ema=0.5).code, two / 2 + one / 4) < 1e-6


def test_a_diverging_inner_loop_is_caught():
    learner, task = (
        Learner(plain_maml(adaptation={"rate": (300.0, 300.0)}), 2, 3).eval().requires_grad_(False),
        task_of(plain_maml()),
    )
    objective = learner.objective(task)
    wild = adapt(learner, objective, 2)
    start = learner.loss(Adapted(wild.code * 0, wild.gate), objective)
    assert (learner.loss(wild, objective) > 1.1 * start).any()
    assert (learner.loss(learner.fit(task), objective) <= 1.011 * start).all()


def test_a_form_needs_only_its_class(monkeypatch):
    class Doubled(forms.SparseModulations):
        def slot_values(self, siren, code, gate):
            return 2 * super().slot_values(siren, code, gate)

    usual = Learner(plain_maml(), 2, 3).eval()
    monkeypatch.setattr(forms, "SparseModulations", Doubled)
    code, coords = torch.randn(2, usual.slots), torch.rand(5, 2)
    outputs = Learner(plain_maml(), 2, 3).eval().outputs(Adapted(code, usual.slot_gates()), coords)
    torch.testing.assert_close(outputs, usual.outputs(Adapted(2 * code, usual.slot_gates()), coords))
