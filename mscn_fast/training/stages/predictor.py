"""Prediction of a patch's code from its neighbours: a shared linear summary, and a linear map for each mode."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from mscn_fast.training.loop import Step
from mscn_fast.training.stages.samples import Samples, SampleStage

_PREDICTED, _SUMMARY, _MODES = 256, 96, 16
_SOURCES = (4, 1, 1)  # neighbours read by an inner patch, one in the top row, and one in the left column
_UNIT = 4096
_BATCH = 1024


def _guessed_bits(residuals: Tensor) -> Tensor:
    return (1 + (residuals / 0.4).square()).log2().sum(-1) * 1.5


def _fixed(weights: Tensor) -> Tensor:
    return (weights * _UNIT).round().clamp(-32767, 32767).short()


class Predictor(nn.Module):
    """Trained as a correction, in whitened units, to a least-squares start: input scales differ a thousandfold."""

    def __init__(self, codes: int, used: bool) -> None:
        super().__init__()
        self.size, self.summary, self.modes = (
            (min(codes, _PREDICTED), min(codes, _SUMMARY), _MODES) if used else (0, 0, 1)
        )

        def fixed(*shapes: tuple[int, ...]) -> nn.ParameterList:
            return nn.ParameterList(nn.Parameter(torch.zeros(shape), requires_grad=False) for shape in shapes)

        inputs = [sources * self.size for sources in _SOURCES]
        self.whitening = fixed(*((n, n) for n in inputs))
        self.reduce_start = fixed(*((self.summary, n) for n in inputs))
        self.expand_start, self.reduce_scale, self.expand_scale = fixed(
            (self.size, self.summary), (self.summary, 1), (self.size, 1)
        )
        self.reduce = nn.ParameterList(torch.zeros(self.summary, n) for n in inputs)
        self.expand = nn.Parameter(torch.zeros(self.modes, self.size, self.summary))

    def matrices(self) -> tuple[list[Tensor], Tensor]:
        parts = zip(self.reduce_start, self.reduce, self.whitening, strict=True)
        reduce = [(start + self.reduce_scale * change) @ whitening for start, change, whitening in parts]
        return reduce, self.expand_start + self.expand_scale * self.expand

    def inputs(self, samples: Samples, chosen: Tensor, kind: int) -> Tensor:
        """In steps."""
        return samples.values[samples.around[chosen, : _SOURCES[kind]], : self.size].flatten(1) / 16

    @torch.no_grad()
    def start(self, samples: Samples, step: Step) -> None:
        """Reduced-rank regression, with each patch weighted by the inverse of its own detail."""
        picked = samples.pick(step, min(100_000, 4 * len(samples.kinds)))
        for kind in range(len(_SOURCES)):
            chosen = picked[samples.kinds[picked] == kind]
            sizes = samples.step_sizes[chosen, None]
            targets = samples.targets[chosen, : self.size]
            spread = (targets[:, self.size // 16 :].square().mean(1, keepdim=True) + sizes.square() / 12).sqrt()
            x, y = (self.inputs(samples, chosen, kind) * sizes / spread).double(), (targets / spread).double()
            count = max(1, len(x))
            # The floor is a ridge: it keeps a few patches from being learned by heart.
            variances, axes = torch.linalg.eigh(x.T @ x / count)
            whitening = (axes * (variances.clamp_min(0) + 0.05 + 10 * x.shape[1] / count).rsqrt()).T
            regression = y.T @ x @ whitening.T / count
            if kind == 0:
                spread_left = (
                    (y - x @ (regression @ whitening).T).square().sum(0).div(count).sqrt().clamp_min(1e-3)[:, None]
                )
                left, gains, _ = torch.linalg.svd(regression / spread_left, full_matrices=False)
                left, gains = left[:, : self.summary], gains[: self.summary].clamp_min(1e-4)
                to_summary = (left / gains).T / spread_left.T
                self.expand_start.copy_(spread_left * left * gains)
                self.expand_scale.copy_(spread_left)
                self.reduce_scale.copy_(1 / gains.clamp_min(1)[:, None])
            self.whitening[kind].copy_(whitening)
            self.reduce_start[kind].copy_(
                to_summary @ regression if kind == 0 else self._border_start(to_summary, regression)
            )
        self.expand.copy_(torch.from_numpy(step.random(1).normal(0, 0.01, self.expand.shape)))

    @staticmethod
    def _border_start(to_summary: Tensor, regression: Tensor) -> Tensor:
        summary = to_summary @ regression
        return summary / summary.norm(dim=1, keepdim=True).clamp_min(1)

    @torch.no_grad()
    def tables(self) -> dict[str, Tensor]:
        reduce, expand = self.matrices()
        # Summaries get the scale of the values, so that both fit 16 bits.
        norms = torch.cat(reduce, 1).norm(dim=1).clamp_min(1e-9)
        slots = (torch.cat(reduce, 1) / norms[:, None]).view(self.summary, 6, self.size).transpose(0, 1)
        return {"reduce": _fixed(slots).contiguous(), "expand": _fixed(expand * norms)}


class PredictorStage(SampleStage):
    """Each patch trains the mode that predicts it best, as in k-means."""

    rate = 4e-3
    module: Predictor

    def groups(self) -> list[tuple[Iterable[Tensor], float]]:
        return [([self.module.expand], 1.0), (self.module.reduce, 0.5)]

    def loss(self, step: Step) -> Tensor:
        predictor, samples = self.module, self.samples
        picked = samples.pick(step, _BATCH)
        by_kind = [picked[samples.kinds[picked] == kind] for kind in range(len(_SOURCES))]
        reduce, expand = predictor.matrices()
        summaries = torch.cat(
            [predictor.inputs(samples, by_kind[kind], kind) @ reduce[kind].T for kind in range(len(_SOURCES))]
        )
        chosen = torch.cat(by_kind)
        targets = samples.targets[chosen, : predictor.size] / samples.step_sizes[chosen, None]
        with torch.no_grad():
            best = torch.stack([_guessed_bits(targets - summaries @ matrix.T) for matrix in expand], 1).argmin(1)
            order, counts = best.argsort(stable=True), best.bincount(minlength=predictor.modes).tolist()
        predictions = [part @ matrix.T for part, matrix in zip(summaries[order].split(counts), expand, strict=True)]
        return _guessed_bits(targets[order] - torch.cat(predictions)).sum() / _BATCH
