"""Prediction of a patch's code from its neighbours: a shared linear summary, and a linear map for each mode."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from mscn_fast.codec.quantisers.context import PLANES
from mscn_fast.config import Config
from mscn_fast.meta.stages import Step
from mscn_fast.training.tables.samples import PREDICTOR_UNIT, SOURCES, CodedPatches, Plane, Quantise, SampleStage

# The most inputs from a neighbour, predicted numbers, and numbers in the summary.
_WHOLE, _BRIGHTNESS, _COLOUR = (256, 256, 96), (128, 192, 64), (32, 32, 16)
_BATCH = 1024
_GUIDED_SHARE = 0.25


def _guessed_bits(residuals: Tensor) -> Tensor:
    return (1 + (residuals / 0.4).square()).log2().sum(-1) * 1.5


@torch.no_grad()
def _bits_by_mode(targets: Tensor, summaries: Tensor, expand: Tensor) -> Tensor:
    """[modes, B]: `_guessed_bits`, up to a factor and a constant."""
    residuals = (torch.addmm(targets, summaries, matrix.T, alpha=-1) for matrix in expand)
    return torch.stack([own.square_().add_(0.4**2).log_().sum(1) for own in residuals])


def _fixed(weights: Tensor) -> Tensor:
    return (weights * PREDICTOR_UNIT).round().clamp(-32767, 32767).short()


class Predictor(nn.Module):
    """Trained as a correction, in whitened units, to a least-squares start: input scales differ a thousandfold."""

    def __init__(self, length: int, size: int, summary: int, modes: int, colour: "Predictor | None" = None) -> None:
        """It reads `length` numbers of a neighbour, and predicts `size`. `colour` is that of a second plane."""
        super().__init__()
        self.length, self.size, self.summary, self.modes, self.colour = length, size, summary, modes, colour

        def fixed(*shapes: tuple[int, ...]) -> nn.ParameterList:
            return nn.ParameterList(nn.Parameter(torch.zeros(shape), requires_grad=False) for shape in shapes)

        inputs = [sources * length for sources in SOURCES]
        self.whitening = fixed(*((n, n) for n in inputs))
        self.reduce_start = fixed(*((self.summary, n) for n in inputs))
        self.expand_start, self.reduce_scale, self.expand_scale = fixed(
            (self.size, self.summary), (self.summary, 1), (self.size, 1)
        )
        self.reduce = nn.ParameterList(torch.zeros(self.summary, n) for n in inputs)
        self.expand = nn.Parameter(torch.zeros(self.modes, self.size, self.summary))

    @staticmethod
    def of(config: Config, codes: int) -> "Predictor":
        coding, colours = config.coding, 2 * config.colour_pairs
        if not (coding.predictor_steps and config.signal.patch):
            return Predictor(0, 0, 0, 1)

        def plane(size: int, most: tuple[int, int, int], colour: Predictor | None = None) -> Predictor:
            return Predictor(min(size, most[0]), min(size, most[1]), min(size, most[2]), coding.modes, colour)

        return plane(codes - colours, _BRIGHTNESS, plane(colours, _COLOUR)) if colours else plane(codes, _WHOLE)

    def planes(self) -> "list[Predictor]":
        return [self] if self.colour is None else [self, self.colour]

    def matrices(self) -> tuple[list[Tensor], Tensor]:
        parts = zip(self.reduce_start, self.reduce, self.whitening, strict=True)
        reduce = [(start + self.reduce_scale * change) @ whitening for start, change, whitening in parts]
        return reduce, self.expand_start + self.expand_scale * self.expand

    def summaries(self, plane: Plane, kinds: Tensor, reduce: list[Tensor]) -> Tensor:
        """The patches must be in order of their `kinds`."""
        return torch.cat([plane.inputs(kinds == kind, kind, self.length) @ own.T for kind, own in enumerate(reduce)])

    def start(self, samples: CodedPatches, step: Step) -> None:
        picked = samples.pick(step, min(100_000 if self.colour is None else 60_000, 4 * len(samples.kinds)))
        picked, repeats = picked.unique(return_counts=True)
        for predictor, plane in zip(self.planes(), samples.planes(picked), strict=True):
            predictor.regress(plane, samples.kinds[picked], repeats, step)

    @torch.no_grad()
    def regress(self, plane: Plane, kinds: Tensor, repeats: Tensor, step: Step) -> None:
        """Reduced-rank regression. Each patch counts `repeats` times, weighted by the inverse of its own detail."""
        main = 0 if (kinds == 0).any() or not (kinds == 1).any() else 1  # a line of patches is all top row
        for kind in range(main, len(SOURCES)):
            targets, times = plane.targets[kinds == kind, : self.size], repeats[kinds == kind, None]
            spread = ((targets[:, self.size // 16 :].square().mean(1, keepdim=True) + 1 / 12) / times).sqrt()
            x, y = (plane.inputs(kinds == kind, kind, self.length) / spread).double(), (targets / spread).double()
            count = max(1, int(times.sum()))
            # The floor is a ridge: it keeps a few patches from being learned by heart.
            variances, axes = torch.linalg.eigh(x.T @ x / count)
            whitening = (axes * (variances.clamp_min(0) + 0.05 + 10 * x.shape[1] / count).rsqrt()).T
            regression = y.T @ x @ whitening.T / count
            if kind == main:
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
                to_summary @ regression if kind == main else self._border_start(to_summary, regression)
            )
        self.expand.copy_(torch.from_numpy(step.random(1).normal(0, 0.01, self.expand.shape)))

    @staticmethod
    def _border_start(to_summary: Tensor, regression: Tensor) -> Tensor:
        summary = to_summary @ regression
        return summary / summary.norm(dim=1, keepdim=True).clamp_min(1)

    @torch.no_grad()
    def tables(self) -> dict[str, Tensor]:
        tables: dict[str, Tensor] = {}
        for name, plane in zip(PLANES, self.planes(), strict=False):
            reduce, expand = plane.matrices()
            # Summaries get the scale of the values, so that both fit 16 bits.
            norms = torch.cat(reduce, 1).norm(dim=1).clamp_min(1e-9)
            slots = (torch.cat(reduce, 1) / norms[:, None]).view(plane.summary, 6, plane.length).transpose(0, 1)
            tables |= {f"{name}reduce": _fixed(slots).contiguous(), f"{name}expand": _fixed(expand * norms)}
        return tables


class PredictorStage(SampleStage):
    """Each patch trains the mode that predicts it best, as in k-means. At first a `guide` may name the modes."""

    rate = 4e-3
    module: Predictor

    def __init__(
        self,
        module: Predictor,
        quantise: Quantise,
        start: Callable[[CodedPatches], None] | None,
        guide: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(module, quantise, start)
        self._guide = guide

    def groups(self) -> list[tuple[Iterable[Tensor], float]]:
        planes = self.module.planes()
        return [([own.expand for own in planes], 1.0), ([each for own in planes for each in own.reduce], 0.5)]

    def loss(self, step: Step) -> Tensor:
        samples, parts = self.samples, []
        picked = samples.pick(step, _BATCH)
        kinds, order = samples.kinds[picked].sort(stable=True)
        chosen, kinds = picked[order][kinds < len(SOURCES)], kinds[kinds < len(SOURCES)]
        for predictor, plane in zip(self.module.planes(), samples.planes(chosen), strict=True):
            reduce, expand = predictor.matrices()
            parts.append((plane.targets[:, : predictor.size], predictor.summaries(plane, kinds, reduce), expand))
        if self._guide and step.progress < _GUIDED_SHARE:
            best = self._guide(samples.targets[chosen])
        else:
            best = torch.stack([_bits_by_mode(*part) for part in parts]).sum(0).argmin(0)
        order, counts = best.argsort(stable=True), best.bincount(minlength=self.module.modes).tolist()
        bits = []
        for targets, summaries, expand in parts:
            predictions = [own @ matrix.T for own, matrix in zip(summaries[order].split(counts), expand, strict=True)]
            bits.append(_guessed_bits(targets[order] - torch.cat(predictions)).sum())
        return torch.stack(bits).sum() / _BATCH
