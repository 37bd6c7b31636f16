"""What is measured of a trained model, and of the simple answers that it has to beat."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

import mscn_fast as mf
from mscn_fast.codec.codes import Codes
from mscn_fast.codec.decoder.pipeline import decode_signals
from mscn_fast.codec.encoder.options import EncodeOptions
from mscn_fast.codec.encoder.pipeline import Encoder
from mscn_fast.codec.formats.container import Container
from mscn_fast.codec.quantisers.uniform import BITS, UniformCoder, fit_uniform_tables
from mscn_fast.evaluation.pca import Pca
from mscn_fast.evaluation.references import Figures, approximation_figures, mean_figures
from mscn_fast.meta.learner import method_of
from mscn_fast.meta.methods.levenberg import LAST_STRESS
from mscn_fast.meta.objective import Surface
from mscn_fast.ops.coding.operators import Stored
from mscn_fast.signals import Modality, Signal

ADAM_RATES = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1)


def _compared(modality: Modality, items: list[Signal], guesses: list[np.ndarray]) -> Figures:
    return mean_figures([modality.metrics(x, Signal(guess, x.side)) for x, guess in zip(items, guesses, strict=True)])


@torch.no_grad()
def unquantised(model: mf.Model, items: list[Signal], steps: int = 0, **adaptation: Any) -> Figures:
    modality, guesses, method = model.modality, [], method_of(model.config.changed(adaptation=adaptation))
    for item in items:
        adapted = method.fit(model.learner, modality.fitting_task(item), steps or method.steps_for(0))
        unit = modality.render(functools.partial(model.learner.outputs, adapted), item.grid, item.side)
        guesses.append(modality.from_unit(unit, item.values.dtype, item.values.shape[-1]))
    return _compared(modality, items, guesses)


def with_best_adam_rate(model: mf.Model, items: list[Signal]) -> mf.Model:
    rivals = [mf.Model(model.config.changed(adaptation={"test_adam_rate": rate}), model.tensors) for rate in ADAM_RATES]
    return max(rivals, key=lambda rival: unquantised(rival, items)["psnr"])


def as_files(model: mf.Model, items: list[Signal], **options: Any) -> Figures:
    """`bytes` leaves out side data, such as cameras."""
    files = list(Encoder(model, EncodeOptions(**options)).encode(items))
    guesses = [signal.values for _, signal in decode_signals(files, model, 1.0, model.device)]
    opened = [Container(file) for file in files]
    sizes = {"bytes": [len(file) - len(each.packed_side) for file, each in zip(files, opened, strict=True)]}
    if model.space.has_patterns:
        sizes["pattern_bytes"] = [len(each.streams(2)[0]) for each in opened]
    return _compared(model.modality, items, guesses) | {name: float(np.mean(own)) for name, own in sizes.items()}


def training_mean(modality: Modality, train: list[Signal], test: list[Signal]) -> Figures:
    """For scenes, the mean view."""
    mean = sum(item.values.mean((0, 1) if modality.name == "scene" else 0) for item in train) / len(train)
    mean = mean if test[0].values.dtype.kind == "f" else np.rint(mean)
    return _compared(modality, test, [np.broadcast_to(mean, x.values.shape).astype(x.values.dtype) for x in test])


def pca_for_the_surface(modality: Modality, items: list[Signal], pca: Pca, surface: Surface) -> Figures:
    """The components' numbers minimise the loss that the model's encoder ends with, and not the squared error."""

    def approximate(coords: Tensor, targets: Tensor) -> Tensor:
        numbers = ((targets.flatten(1) - pca.mean) @ pca.basis).requires_grad_()
        weights = surface.rarity(targets) ** LAST_STRESS
        optimiser = torch.optim.LBFGS([numbers], max_iter=150, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimiser.zero_grad()
            value = (surface.errors((numbers @ pca.basis.T + pca.mean).view(targets.shape), targets) * weights).sum()
            value.backward()
            return value.detach()

        optimiser.step(loss)
        return (numbers.detach() @ pca.basis.T + pca.mean).view(targets.shape)

    return approximation_figures(modality, items, approximate)


def open_by_layer(model: mf.Model) -> list[float]:
    gate, siren = model.learner.slot_gates(), model.learner.siren
    assert gate is not None
    sizes = [w.numel() for w in siren.weights] if model.config.adapts_weights else [siren.width] * siren.depth
    return [float((part > 0).float().mean()) for part in gate[: sum(sizes)].split(sizes)]


@torch.no_grad()
def by_bits_and_clip(model: mf.Model, train: list[Signal], test: list[Signal]) -> list[Figures]:
    def codes_of(items: list[Signal]) -> tuple[Any, Codes]:
        task = model.modality.fitting_task(Signal(np.concatenate([item.values for item in items])))
        return task, model.space.pack(model.learner.fit(task)).shaped(len(items), 1, 1)

    training, (task, codes), points = codes_of(train)[1], codes_of(test), []
    for clip in (3.0, 5.0, 9.0, 15.0):
        config = model.config.changed(coding={"clip": clip})
        coder = UniformCoder(config, model.space, fit_uniform_tables(config, training), model.device)
        for bits in BITS:
            streams = [own[0] for own in coder.quantise([codes], [bits], 0).streams()]
            adapted = model.space.unpack(coder.read([Stored(streams, [bits] * len(streams), 1, 1)])[0])
            errors = model.learner.loss(adapted, model.learner.objective(task))
            bpp = 8 * float(np.mean([len(stream) for stream in streams])) / task.targets.shape[1]
            points.append({"clip": clip, "bits": bits, "bpp": bpp, "psnr": float(-10 * errors.log10().mean())})
    return points
