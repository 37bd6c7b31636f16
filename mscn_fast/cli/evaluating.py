"""mscn eval."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

from rich.console import Console
from rich.progress import Progress
from typer import Argument, Option

from mscn_fast.cli import options
from mscn_fast.cli.console import say, show_table
from mscn_fast.codec.encoder.options import DEFAULT_EFFORT, EncodeOptions
from mscn_fast.codec.formats.model_file import bundled_models
from mscn_fast.errors import ConfigError, InputError
from mscn_fast.extras import require
from mscn_fast.files import refuse_existing, write_bytes

_HEADINGS = {
    "psnr": "PSNR",
    "ms_ssim": "MS-SSIM",
    "iou": "IoU",
    "rmse": "RMSE",
    "encode_seconds": "encode s",
    "decode_seconds": "decode s",
}
_OUTPUTS = ("results.json", "rate_distortion.png", "examples.png")


def _cell(key: str, value: float | None) -> str:
    digits = 6 if key == "bytes" else 4
    return "-" if value is None else f"{value:.{digits}g}"


def _show_references(references: dict[str, dict[str, float]]) -> None:
    if not references:
        return
    say("with unquantised numbers:")
    rows = [
        [_HEADINGS.get(key, key.replace("_", " ")), *(_cell(key, figures[key]) for figures in references.values())]
        for key in next(iter(references.values()))
    ]
    show_table(["", *references], rows)
    if "PCA" not in references:
        say("no PCA: it needs items on one grid, and the model's checkpoint or --pca-data")


def _show(results: dict[str, Any]) -> None:
    keys = [key for key in next(iter(results["curves"].values()))[0] if key != "side_bytes"]
    rows = [
        [name, *(_cell(key, point[key]) for key in keys)]
        for name, points in results["curves"].items()
        for point in points
    ]
    say(f"means over {results['items']} items, model {results['model']}")
    show_table(["codec", *(_HEADINGS.get(key, key.replace("_", " ")) for key in keys)], rows)
    _show_references(results["references"])
    for name, found in results["bd_rate"].items():
        figure = (
            "{:+.1f}% over {:.1f}-{:.1f} dB".format(found["percent"], *found["psnr_range"])
            if found
            else "no common range"
        )
        say(f"BD-rate against {name}: {figure}")


def evaluate(
    data: Annotated[Path, Argument(metavar="DATA", help="A file or folder of signals.")],
    model: options.Model = None,
    as_json: options.AsJson = False,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FOLDER", help="Write JSON, the plot and examples here.")
    ] = None,
    quality: Annotated[list[float] | None, Option(help="A point of the curve; may be repeated.")] = None,
    classical: Annotated[bool, Option(help="Run JPEG, WebP, JPEG 2000 and AVIF on images.")] = True,
    validation: Annotated[
        bool, Option("--validation", help="Only the items that the model's training held out.")
    ] = False,
    limit: Annotated[int | None, Option(min=1, help="Only the first so many items.")] = None,
    published: Annotated[
        str | None, Option(help="Plot published curves: kodak or cifar10. By default, if DATA is so named.")
    ] = None,
    pca_data: Annotated[
        Path | None,
        Option(metavar="DATA", help="Training data to fit PCA on. By default, PCA comes from MODEL.checkpoint."),
    ] = None,
    effort: options.Effort = DEFAULT_EFFORT,
    quantiser: options.Quantiser = None,
    device: options.Device = "cpu",
    force: options.Force = False,
) -> None:
    """Measure rate and quality from real files, beside the classical codecs."""
    from mscn_fast.codec.encoder.pipeline import Encoder
    from mscn_fast.codec.model import load_model
    from mscn_fast.devices import claim_device
    from mscn_fast.evaluation import curves, plots
    from mscn_fast.evaluation.classical import available_codecs
    from mscn_fast.evaluation.published import PUBLISHED
    from mscn_fast.evaluation.references import reference_figures
    from mscn_fast.training.api import checkpoint_path
    from mscn_fast.training.corpus import split_items
    from mscn_fast.training.pca_source import pca_from_checkpoint, pca_from_data
    from mscn_fast.training.sources import load_items

    if published is not None and published not in PUBLISHED:
        raise ConfigError(f"there are published curves for {' and '.join(PUBLISHED)}, not for {published!r}")
    if output:
        require("matplotlib", "plot")
        for name in () if force else _OUTPUTS:
            refuse_existing(output / name)
    encoder = Encoder(load_model(model).on(claim_device(device)), EncodeOptions(effort=effort, quantiser=quantiser))
    modality = encoder.model.modality
    items = load_items(modality, data)
    items = (split_items(items, modality.config.holdout)[1] if validation else items)[:limit]
    if not items:
        raise InputError("the model's training held none of these items out")
    rivals = available_codecs() if classical and modality.name == "image" else []
    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as progress:
        bar = progress.add_task("measuring", total=len(items))
        results = curves.evaluate(
            encoder, items, quality or curves.QUALITIES, rivals, done=lambda: progress.advance(bar)
        )
    # The bundled codecs are judged by their rivals, and spared the time that these take.
    is_own = model is not None and model not in bundled_models()
    pca = pca_from_checkpoint(encoder.model, checkpoint_path(model)) if model and is_own else None
    pca = pca_from_data(encoder.model.config, encoder.model.space.size, pca_data) if pca_data else pca
    results["references"] = reference_figures(encoder.model, items, pca) if is_own or pca_data else {}
    text = json.dumps(results, indent=1)
    if as_json:
        print(text)
    else:
        _show(results)
    if output:
        numbers, plot, examples = (output / name for name in _OUTPUTS)
        write_bytes(numbers, text.encode() + b"\n", force=force)
        name = data.resolve().name
        plots.plot_curves(results, PUBLISHED.get(published or name.lower(), {}), f"{name}: {len(items)} items", plot)
        plots.plot_examples(encoder, items[len(items) // 8 :: 1 + len(items) // 3][:3], rivals, examples)
