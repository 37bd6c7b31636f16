"""python examples/solve_pde.py [STEPS]: solves Poisson's equation with and without `accelerate`, and draws pde.png."""

import copy
import sys
import time

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import mscn_fast as mf

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 300


class Solution(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.maps = nn.ModuleList(nn.Linear(*sizes) for sizes in [(2, 64), (64, 64), (64, 64), (64, 1)])

    def forward(self, points: Tensor) -> Tensor:
        h = points
        for linear in self.maps[:-1]:
            h = torch.sin(3 * linear(h))
        return self.maps[-1](h)[:, 0] * (1 - points[:, 0] ** 2) * (1 - points[:, 1] ** 2)  # zero on the border


def exact(points: Tensor) -> Tensor:
    return torch.sin(torch.pi * points[:, 0]) * torch.sin(2 * torch.pi * points[:, 1])


def slopes(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def solve(model: nn.Module) -> None:
    optimiser = torch.optim.Adam(model.parameters())
    schedule, generator = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, STEPS), torch.Generator().manual_seed(0)
    for _ in range(STEPS):
        points = (2 * torch.rand(8192, 2, generator=generator) - 1).requires_grad_()
        first = slopes(model(points), points)
        laplacian = sum(slopes(first[:, axis], points)[:, axis] for axis in range(2))
        optimiser.zero_grad()
        (laplacian + 5 * torch.pi**2 * exact(points.detach())).square().mean().backward(inputs=list(model.parameters()))
        optimiser.step()
        schedule.step()


torch.manual_seed(0)
plain, grid, errors = Solution(), torch.cartesian_prod(*[torch.linspace(-1, 1, 101)] * 2), {}
for name, model in {"plain PyTorch": copy.deepcopy(plain), "accelerated": mf.accelerate(plain)}.items():
    start = time.perf_counter()
    solve(model)
    seconds, found = time.perf_counter() - start, model(grid).detach()
    errors[name] = float((found - exact(grid)).norm() / exact(grid).norm())
    print(f"{name}: relative error {errors[name]:.1e} in {seconds:.1f} s")

figure = Figure((9, 3.6), layout="constrained")
for axes, title, values in zip(figure.subplots(1, 2), ["Solution", "Error"], [found, found - exact(grid)], strict=True):
    figure.colorbar(axes.imshow(values.view(101, 101).T.numpy(), extent=(-1, 1, -1, 1), origin="lower", cmap="RdBu"))
    axes.set_title(title)
figure.savefig("pde.png")
