"""The linearised network, regression on it, and the inner loop that it preconditions."""

import copy

import pytest
import torch
from problems import relative_error
from tiny import thumbnails, tiny, train

from mscn_fast.meta.learner import Adapted, Learner
from mscn_fast.meta.linearisation import Linearisation
from mscn_fast.meta.methods import linear
from mscn_fast.meta.objective import Surface
from mscn_fast.meta.outer import meta_loss
from mscn_fast.meta.regression import Regression
from mscn_fast.signals import Signal, Task

VARIANTS = {
    "raw shifts": {},
    "latents": {"adaptation": {"latents": 7}},
    "own gates": {"sparsity": {"per_signal": True}},
    "surface": {"adaptation": {"surface_weight": 0.9, "surface_margin": 0.1}, "signal": {"surface": 0.5}},
}


@pytest.fixture(scope="module", params=VARIANTS)
def model(request):
    return train(tiny(**VARIANTS[request.param]))


def task_of(model, count=5):
    return model.modality.fitting_task(Signal(thumbnails(60)[-count:]))


def residual_error(columns, targets):
    return (columns @ torch.linalg.lstsq(columns, targets.T).solution - targets.T).square().sum(0)


@pytest.mark.parametrize("latents", [0, 7])
def test_the_jacobian_is_autograds(latents):
    learner = Learner(tiny(adaptation={"latents": latents}, network={"omega0": 3.0}), 2, 3).double().eval()
    learner.gates.freeze_(torch.arange(48) % 5 == 2)
    learner.gates.log_alpha.data[:16] = -9
    torch.nn.init.normal_(learner.mean_head)
    coords = torch.rand(11, 2).double()
    linear = Linearisation(learner, coords)
    expected, origin = torch.func.jacrev(
        lambda code: (learner.outputs(Adapted(code[None], learner.slot_gates()), coords).flatten(),) * 2, has_aux=True
    )(torch.zeros(learner.code_size).double())
    torch.testing.assert_close(linear.origin, origin)
    torch.testing.assert_close(linear.regression.columns, expected if latents else expected[:, linear.slots])


def test_choosing_is_greedy_in_the_true_error():
    torch.manual_seed(0)
    columns, targets = (
        torch.randn(30, 6).double() @ torch.randn(6, 12).double() + 0.3 * torch.randn(30, 12),
        torch.randn(3, 30).double(),
    )
    for target, chosen in zip(targets, Regression(columns, 1e-12).choose(targets @ columns, 5).tolist(), strict=True):
        for count in range(5):
            errors = {
                c: residual_error(columns[:, [*chosen[:count], c]], target[None])
                for c in set(range(12)) - set(chosen[:count])
            }
            assert chosen[count] == min(errors, key=errors.get)


def test_a_columns_saving_is_what_refitting_without_it_loses():
    torch.manual_seed(0)
    columns, targets = torch.randn(30, 5).double().cumsum(1), torch.randn(4, 30).double()
    regression = Regression(columns, 1e-12)
    without = [residual_error(columns[:, torch.arange(5) != gone], targets).mean() for gone in range(5)]
    expected = torch.stack(without) - residual_error(columns, targets).mean()
    torch.testing.assert_close(regression.savings(regression.solver()(targets @ columns)), expected)


def test_the_surface_loss_spares_what_is_safely_on_its_side():
    targets, predictions = torch.tensor([1.0, 1, 0, 0, 0.6]), torch.tensor([3.0, 0.5, -2, 0.5, 0.55])
    shortfall, error = torch.tensor([0, 0.2, 0, 0.2, 0.05]), predictions - targets
    expected = 0.75 * shortfall.square().mean() + 0.25 * error.square().mean()
    assert Surface(0.5, 0.2, 0.75).errors(predictions, targets).mean().item() == pytest.approx(expected.item())


def test_further_descent_finds_next_to_nothing(model):
    learner, task = model.learner, task_of(model)
    objective = learner.objective(task)
    adapted = learner.fit(task)
    assert (learner.loss(adapted, objective) < 1.03 * learner.loss(learner.fit(task, 30), objective)).all()
    assert (learner.loss(adapted, objective) < learner.loss(adapted._replace(code=0.9 * adapted.code), objective)).all()
    assert model.space.pack(adapted).numbers.shape == (5, model.config.adaptation.latents or 24)


def test_signals_with_their_own_points_get_the_same_codes(model):
    task = task_of(model)
    orders = torch.stack([torch.randperm(64) for _ in range(5)])
    shuffled = Task(task.coords[orders], task.targets[torch.arange(5)[:, None], orders])
    together, alone = (model.learner.outputs(model.learner.fit(each), task.coords) for each in (task, shuffled))
    assert relative_error(alone, together) < 2e-2


def test_a_wild_signal_ends_no_worse_than_it_began(model):
    task = task_of(model)
    task = task._replace(targets=task.targets * 1e4)
    objective, adapted = model.learner.objective(task), model.learner.fit(task)
    unchanged = model.learner.loss(adapted._replace(code=adapted.code * 0), objective)
    assert (model.learner.loss(adapted, objective) <= 1.0001 * unchanged).all()


def test_the_meta_gradient_on_the_engine_is_the_references(model):
    learner = copy.deepcopy(model.learner).requires_grad_()
    learner.siren.weights[-1].data /= 50  # larger shifts, where curvature counts and rounding does not
    inner, gradients = task_of(model, 2), {}
    inner = inner._replace(targets=0.5 + (inner.targets - 0.5) / 10)
    outer = inner._replace(targets=inner.targets.flip(0))
    for backend in ("cpu", "reference"):
        learner.backend = backend
        gradients[backend] = torch.autograd.grad(meta_loss(learner, inner, outer).sum(), learner.siren.weights[1])[0]
    assert relative_error(gradients["cpu"], gradients["reference"]) < 1e-2


def test_a_large_grid_is_preconditioned_on_a_sample(model, monkeypatch):
    task = model.modality.fitting_task(Signal(thumbnails(2, 40)))
    objective = model.learner.objective(task)
    whole = model.learner.loss(model.learner.fit(task, 4), objective)
    monkeypatch.setattr("mscn_fast.meta.linearisation._MOST_JACOBIAN_FLOATS", 1 << 16)
    linear._latest.clear()
    assert (model.learner.loss(model.learner.fit(task, 4), objective) < 1.1 * whole).all()
    linear._latest.clear()
