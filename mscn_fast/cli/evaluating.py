"""mscn eval."""

import functools
import importlib.util
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from mscn_fast.cli import options
from mscn_fast.cli.console import say, show_table
from mscn_fast.codec.encoder.options import DEFAULT_EFFORT, EncodeOptions
from mscn_fast.codec.formats.model_file import bundled_models
from mscn_fast.core.files import Inputs, refuse_existing, write_bytes
from mscn_fast.errors import ConfigError, InputError, warn

if TYPE_CHECKING:
    from mscn_fast.codec.encoder.pipeline import Encoder
    from mscn_fast.codec.model import Model
    from mscn_fast.signals import Modality, Signal

_HEADINGS = {
    "psnr": "PSNR",
    "snr": "SNR",
    "ms_ssim": "MS-SSIM",
    "ssimulacra2": "SSIMULACRA2",
    "iou": "IoU",
    "rmse": "RMSE",
    "encode_seconds": "encode s",
    "decode_seconds": "decode s",
}
_NUMBERS, _CURVES, _EXAMPLES, _BOUNDS = "results.json", "rate_distortion.png", "examples.png", "bounds.png"
_LOOKS = "ssimulacra2", "ms_ssim"
Plots = dict[str, Callable[[Path], None]]  # by file name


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
        perceptual = f"; {found['by_ms_ssim']:+.1f}% by MS-SSIM" if found and found["by_ms_ssim"] is not None else ""
        say(f"BD-rate against {name}: {figure}{perceptual}")
    if rows := [
        [name, *("{percent:+.1f}% ({worst:+.1f}%)".format(**found[key]) if key in found else "-" for key in _LOOKS)]
        for name, found in results["looks"].items()
    ]:
        say("tuned for looks, the mean of each photo's own BD-rate, and the worst:")
        show_table(["against", *(f"by {_HEADINGS[key]}" for key in _LOOKS)], rows)


def _write(results: dict[str, Any], plots: Plots, output: Path, force: bool) -> None:
    write_bytes(output / _NUMBERS, json.dumps(results, indent=1).encode() + b"\n", force=force)
    if importlib.util.find_spec("matplotlib") is None:
        warn('the plots are left out; they need: pip install ".[plot]"')
        return
    for name, plot in plots.items():
        plot(output / name)


def _items(data: Path, modality: "Modality", validation: bool, limit: int | None) -> list["Signal"]:
    from mscn_fast.training.data.corpus import split_items
    from mscn_fast.training.data.sources import load_items

    items = load_items(modality, data)
    items = (split_items(items, modality.config.holdout)[1] if validation else items)[:limit]
    if not items:
        raise InputError("the model's training held none of these items out")
    return items


def _curves(
    encoder: "Encoder", items: list["Signal"], quality: list[float] | None, rivals: Any, quiet: bool
) -> dict[str, Any]:
    from rich.console import Console
    from rich.progress import Progress

    from mscn_fast.evaluation import curves

    for item in items:
        encoder.model.modality.check_match(item)
    with Progress(console=Console(stderr=True), transient=True, disable=quiet or not sys.stderr.isatty()) as progress:
        bar = progress.add_task("measuring", total=len(items))
        return curves.evaluate(encoder, items, quality or curves.QUALITIES, rivals, done=lambda: progress.advance(bar))


def _references(loaded: "Model", model: str | None, items: list["Signal"], pca_data: Path | None) -> dict[str, Any]:
    from mscn_fast.evaluation.references import reference_figures
    from mscn_fast.training.api import checkpoint_path
    from mscn_fast.training.report.pca_source import pca_from_checkpoint, pca_from_data

    if pca_data:
        return reference_figures(loaded, items, pca_from_data(loaded.config, loaded.space.size, pca_data))
    if model is None or model in bundled_models():  # these are judged by their rivals, and spared the time
        return {}
    return reference_figures(loaded, items, pca_from_checkpoint(loaded, checkpoint_path(model)))


def evaluate(
    data: options.Data,
    model: options.Model = None,
    as_json: options.AsJson = False,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FOLDER", help="Write JSON, the plots and examples here.")
    ] = None,
    quality: Annotated[
        list[float] | None, Option("--quality", "-q", metavar="Q", help="A point of the curve; may be repeated.")
    ] = None,
    max_error: Annotated[
        list[float] | None, Option(metavar="E", help="Compare at this largest error instead; may be repeated.")
    ] = None,
    variables: options.Variables = None,
    classical: Annotated[
        bool, Option(help="Run the rivals: JPEG, WebP, JPEG 2000, AVIF and JPEG XL, or SZ3, SPERR and ZFP.")
    ] = True,
    validation: Annotated[
        bool, Option("--validation", help="Only the items that the model's training held out.")
    ] = False,
    limit: Annotated[int | None, Option(metavar="N", help="Only the first so many items.")] = None,
    published: Annotated[
        str | None,
        Option(metavar="NAME", help="Plot published curves: kodak or cifar10. By default, if DATA is so named."),
    ] = None,
    pca_data: Annotated[
        Path | None,
        Option(metavar="DATA", help="Training data to fit PCA on. By default, PCA comes from MODEL.checkpoint."),
    ] = None,
    effort: options.Effort = DEFAULT_EFFORT,
    quantiser: options.Quantiser = None,
    device: options.Device = "cpu",
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Measure size and quality on a file or folder, beside other codecs."""
    for bound in max_error or ():
        EncodeOptions(quality[0] if quality else None, max_error=bound)
    if (limit is not None and limit < 1) or len(variables or ()) > 1 or (validation and max_error and not model):
        raise ConfigError("--limit must be positive, --variable may be given once, and --validation needs --model")
    from mscn_fast.cli import evaluating_bounds as bounds
    from mscn_fast.codec.encoder.pipeline import Encoder
    from mscn_fast.codec.encoder.sources import find_any, with_options
    from mscn_fast.codec.model import load_model
    from mscn_fast.core.devices import claim_device
    from mscn_fast.evaluation import plots
    from mscn_fast.evaluation.classical import available_codecs
    from mscn_fast.evaluation.published import PUBLISHED

    if published is not None and published not in PUBLISHED:
        raise ConfigError(f"there are published curves for {' and '.join(PUBLISHED)}, not for {published!r}")
    for name in (_NUMBERS, _CURVES, _EXAMPLES, _BOUNDS) if output else ():
        path = Path(output or "", name)
        if not force:
            refuse_existing(path)
        elif path.exists():
            Inputs([model, *find_any(data), *(find_any(pca_data) if pca_data else ())]).protect(path)
    wanted, name = (
        EncodeOptions(effort=effort, quantiser=quantiser, variables=tuple(variables or ())),
        data.resolve().name,
    )
    results: dict[str, Any] = {}
    pictures: Plots = {}
    if max_error and not validation:
        arrays = [array[:limit] for array in bounds.read_arrays(data, model, wanted.variables)]
    else:
        loaded = load_model(model).on(claim_device(device))
        items = _items(data, with_options(loaded.config.signal, wanted), validation, limit)
        arrays = bounds.stacks_of(items) if max_error or (loaded.modality.is_scientific and not quality) else []
    if not max_error:
        encoder, rivals = (
            Encoder(loaded, wanted),
            available_codecs() if classical and loaded.modality.is_picture else [],
        )
        results = _curves(encoder, items, quality, rivals, quiet) | {
            "references": _references(loaded, model, items, pca_data)
        }
        curves, examples = (
            PUBLISHED.get(published or name.lower(), {}),
            items[len(items) // 8 :: 1 + len(items) // 3][:3],
        )
        pictures[_CURVES] = functools.partial(plots.plot_curves, results, curves, f"{name}: {len(items)} items")
        pictures[_EXAMPLES] = functools.partial(plots.plot_examples, encoder, examples, rivals)
    if arrays:
        results["bounded"] = bounds.measure(arrays, max_error or (), model, classical)
        pictures[_BOUNDS] = functools.partial(plots.plot_bounds, results["bounded"], name)
    if as_json:
        print(json.dumps(results, indent=1))
    if "curves" in results and not (as_json or quiet):
        _show(results)
    if "bounded" in results and not (as_json or quiet):
        bounds.show(results["bounded"])
    if output:
        _write(results, pictures, output, force)
