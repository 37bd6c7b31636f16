"""The inner loop of a network that is far from linear."""

import pytest
import torch
from problems import relative_error
from tiny import tiny

from mscn_fast.meta.learner import Adapted, Learner
from mscn_fast.meta.methods import levenberg
from mscn_fast.meta.objective import Surface
from mscn_fast.signals import Task


def learner_of(outputs=1, **adaptation):
    config = tiny("voxels", adaptation={"surface_weight": 0.0} | adaptation, network={"frequency": 3.0})
    learner = Learner(config, 3, outputs).eval().requires_grad_(False)
    learner.gates.freeze_(torch.arange(48) % 4 == 1)
    return learner


def summed_pairs(outputs):
    return outputs.unflatten(1, (-1, 2)).tanh().sum(2).prod(-1, keepdim=True)


@pytest.mark.parametrize("latents", [0, 7])
@pytest.mark.parametrize("readout", [None, summed_pairs])
def test_the_gradient_and_the_matrix_are_autograds(latents, readout, monkeypatch):
    monkeypatch.setattr(levenberg, "_ROWS_A_NUMBER", 1e9)
    torch.manual_seed(0)
    learner = learner_of(2 if readout else 1, latents=latents)
    task = Task(torch.rand(40, 3), torch.rand(1, 20 if readout else 40, 1), readout)
    problem, code = levenberg.Problems(learner, learner.objective(task)), torch.randn(1, learner.code_size)

    def residuals(code):
        return (problem.objective.predictions(problem.outputs(code)) - task.targets).flatten()

    jacobian, rows = torch.autograd.functional.jacobian(residuals, code)[:, 0, problem.free], task.targets.numel()
    outputs = problem.outputs(code)
    assert relative_error(problem.gradients(code, outputs)[0], residuals(code) @ jacobian / rows) < 2e-3
    assert relative_error(problem.gauss_newton(code, outputs)[0], jacobian.T @ jacobian / rows) < 2e-3


def test_a_sample_of_the_points_gives_nearly_the_whole_matrix(monkeypatch):
    torch.manual_seed(0)
    learner = learner_of(surface_weight=1.0, surface_margin=0.2)
    task = Task(torch.rand(8000, 3), (torch.rand(1, 8000, 1) > 0.8).float())
    problem, code = levenberg.Problems(learner, learner.objective(task)), torch.zeros(1, learner.code_size)
    sampled = torch.stack([problem.gauss_newton(code, problem.outputs(code)) for _ in range(30)]).mean(0)
    monkeypatch.setattr(levenberg, "_ROWS_A_NUMBER", 1e9)
    assert 0 < relative_error(sampled, problem.gauss_newton(code, problem.outputs(code))) < 0.1


def test_it_finds_the_code_that_made_a_signal():
    torch.manual_seed(0)
    learner, coords = learner_of(), torch.rand(500, 3) * 2 - 1
    made = Adapted(0.4 * torch.randn(3, 48) * learner.slot_gates(), learner.slot_gates())
    with torch.inference_mode():
        found = learner.fit(Task(coords, learner.outputs(made, coords)), 25)
    assert relative_error(found.code, made.code) < 0.02


def test_a_signal_with_nothing_to_mend_keeps_a_finite_code():
    learner = learner_of(surface_weight=1.0)
    learner.siren.biases[-1].fill_(-50)
    found = learner.fit(Task(torch.rand(30, 3), torch.zeros(1, 30, 1)), 5)
    assert found.code.abs().max() < 1e-6


def shape_with_starts(usual):
    """A learner whose starts have the length `usual`, but for the first: a remote one that makes a shape emptier."""
    torch.manual_seed(0)
    learner, coords = learner_of(surface_weight=1.0), torch.rand(500, 3) * 2 - 1
    gate = learner.slot_gates()
    learner.siren.biases[-1].add_(0.5 - learner.outputs(Adapted(learner.starts[:1], gate), coords).mean())
    codes = torch.nn.functional.normalize(torch.randn(200, 48) * gate, dim=1)
    learner.starts.copy_(usual * codes[: len(learner.starts)])
    learner.starts[0] = 3 * codes[learner.outputs(Adapted(3 * codes, gate), coords).mean((1, 2)).argmin()]
    return learner, coords


def test_a_thin_shape_does_not_start_from_a_remote_code_for_being_empty():
    learner, coords = shape_with_starts(0.5)
    objective = learner.objective(Task(coords, (coords[None, :, :1].abs() < 0.03).float()))
    losses = objective.loss_of(learner.outputs(Adapted(learner.starts, learner.slot_gates()), coords))
    assert losses.argmin() == 0
    assert levenberg.Problems(learner, objective).best_starts().norm() < 1


@pytest.mark.parametrize("usual", [3.0, 0.0])  # few training items leave most starts at zero
def test_a_shape_that_one_start_has_made_begins_there(usual):
    learner, coords = shape_with_starts(usual)
    made = learner.outputs(Adapted(learner.starts[:1], learner.slot_gates()), coords)
    assert torch.equal(
        levenberg.Problems(learner, learner.objective(Task(coords, made))).best_starts()[0], learner.starts[0]
    )


def test_rarity_counts_each_shapes_own_sides():
    targets = torch.tensor([[1, 0, 0, 0, 0], [1, 1, 1, 0, 0], [0, 0, 0, 0, 0], [1, 1, 1, 1, 1]]).float()[..., None]
    expected = [[4, 1, 1, 1, 1], [1, 1, 1, 1.5, 1.5], [1] * 5, [1] * 5]
    assert Surface(0.5, 0.5, 1.0).rarity(targets)[..., 0].tolist() == expected


def test_a_stressed_shapes_gradient_and_matrix_are_those_of_weighted_errors(monkeypatch):
    monkeypatch.setattr(levenberg, "_ROWS_A_NUMBER", 1e9)
    torch.manual_seed(0)
    learner = learner_of(surface_weight=1.0, surface_margin=0.5)
    learner.siren.biases[-1].fill_(0.4)
    task = Task(torch.rand(40, 3), (torch.arange(40) < 4).float().view(1, 40, 1))
    problem, code = levenberg.Problems(learner, learner.objective(task)), torch.zeros(1, learner.code_size)
    problem.stress(1.0)
    outputs, roots = problem.outputs(code), torch.where(torch.arange(40) < 4, 3.0, 1.0)
    assert 0 < outputs.min() and outputs.max() < 1  # so every point falls short

    def residuals(code):
        return (problem.outputs(code) - task.targets).flatten() * roots

    jacobian = torch.autograd.functional.jacobian(residuals, code)[:, 0, problem.free]
    assert relative_error(problem.gradients(code, outputs)[0], residuals(code) @ jacobian / 40) < 2e-3
    assert relative_error(problem.gauss_newton(code, outputs)[0], jacobian.T @ jacobian / 40) < 2e-3
    matrix, gradient = problem.sampled_system(code, outputs)
    assert relative_error(matrix[0], jacobian.T @ jacobian / 40) < 2e-3
    assert relative_error(gradient[0], residuals(code) @ jacobian / 40) < 2e-3


def balls(radii, points=6000):
    coords = torch.rand(points, 3) * 2 - 1
    return Task(coords, (coords.norm(dim=1) < torch.tensor(radii)[:, None]).float()[..., None])


def test_a_sample_of_a_shapes_points_has_its_loss_on_average():
    torch.manual_seed(0)
    learner, task = learner_of(surface_weight=1.0), balls([0.4, 0.9])
    problems, codes = levenberg.Problems(learner, learner.objective(task)), torch.randn(2, learner.code_size) / 4
    parts = [problems._working_set(codes, 400) for _ in range(60)]
    for part in (problems, *parts):
        part.stress(0.3)
    whole, *sampled = (part.objective.loss_of(part.outputs(codes)) for part in (problems, *parts))
    assert parts[0].objective.coords.shape == (2, 400, 3) and torch.stack(sampled).mean(0) == pytest.approx(
        whole, rel=0.03
    )


@pytest.mark.parametrize("weight", [0.0, 1.0])
def test_a_signals_code_does_not_depend_on_its_batch(weight):
    torch.manual_seed(0)
    learner, task = learner_of(surface_weight=weight), balls([0.4, 0.7, 0.9])
    together, alone = learner.fit(task, 4).code, learner.fit(task.select(slice(1, 2)), 4).code
    assert relative_error(together[1], alone[0]) < 1e-2 < relative_error(together[0], alone[0])
