"""The tables and plots of paper_comparisons.py. A run that is not there leaves its cell empty."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mscn_fast.evaluation.plots import new_figure, save_figure
from mscn_fast.evaluation.published import PUBLISHED

Run = dict[str, Any]
Row = Sequence[object]
_METRICS = {
    "cifar10": ("psnr", "dB", 2),
    "climate": ("rmse", "K", 3),
    "voxels": ("iou", "IoU", 3),
    "distances": ("iou", "IoU", 3),
    "scenes": ("psnr", "dB", 2),
}
_PAPER_EMA = {"1.0": 24.258, "0.95": 24.263, "0.9": 24.267, "0.7": 24.276, "0.5": 24.276}
_PCAS = {"pca": "PCA", "pca_for_surface": "PCA, fitted to the surface"}
_SPARSE, _STARTED, _CIFAR_PIXELS = "sparse-gradients-maml", "sparse-gradients", 32 * 32


def _table(title: str, headings: Row, rows: Iterable[Row]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines) if lines[2:] else ""


def _where(runs: Iterable[Run], **keys: object) -> list[Run]:
    return [run for run in runs if all(run[key] == value for key, value in keys.items())]


def _distinct(runs: Iterable[Run], *keys: str) -> list[tuple[Any, ...]]:
    return list(dict.fromkeys(tuple(run[key] for key in keys) for run in runs))


def _values(runs: Iterable[Run], part: str = "metrics") -> list[float]:
    return [run[part][_METRICS[run["data"]][0]] for run in runs if run.get(part)]


def _cell(runs: Sequence[Run], part: str = "metrics") -> str:
    """The mean, and for several seeds half of their range."""
    if not (values := _values(runs, part)):
        return ""
    digits = _METRICS[runs[0]["data"]][2]
    return f"{np.mean(values):.{digits}f}" + (f" ± {np.ptp(values) / 2:.{digits}f}" if len(values) > 1 else "")


def _label(data: str) -> str:
    return f"{data}, {_METRICS[data][1]}"


def _length(run: Run) -> str:
    return f"{run['warm_steps']:,} steps" if run.get("warm_steps") else f"{run['minutes']:g} min"


def _steps(run: Run) -> int:
    """Those of the first stage that trains the network."""
    return int(run["steps"].get("warm start") or run["steps"].get("meta", 0))


def _lengths(runs: Sequence[Run]) -> list[str]:
    """From the one that took the fewest steps."""
    return [length for (length,) in _distinct(sorted(runs, key=_steps), "length")]


def _simple(runs: Sequence[Run], data: str, preset: str, budget: int) -> list[Run]:
    return _where(runs, data=data, preset=preset, budget=budget, method="simple")


def _seeded(runs: Sequence[Run]) -> list[Run]:
    """Those of the comparisons proper, which have several seeds."""
    keys = "data", "preset", "budget", "length"
    repeated = _distinct((run for run in runs if run["seed"]), *keys)
    return [run for run in runs if tuple(run[key] for key in keys) in repeated and run["method"] != "linear-start"]


def _file_rows(runs: Sequence[Run]) -> Iterator[Row]:
    with_files = [run for run in runs if "file" in run and run["method"] != "functa" and run["preset"] != _STARTED]
    for run in sorted(with_files, key=lambda run: (run["data"], run["method"], run["minutes"])):
        if run["budget"] == max(other["budget"] for other in _where(with_files, data=run["data"])):
            simple, file = _simple(runs, run["data"], run["preset"], run["budget"]), run["file"]
            size = f"{file['bytes']:.0f}" + (f" ({file['pattern_bytes']:.0f})" if "pattern_bytes" in file else "")
            yield [
                *(_label(run["data"]), run["budget"], run["method"], f"{run['minutes']:g}"),
                *(_cell([run], "file"), size, _cell([run]), _cell([run], "linearised")),
                *(_cell(simple, part) for part in _PCAS),
            ]


def _curve_rows(runs: Sequence[Run]) -> Iterator[Row]:
    for run in (run for run in runs if "curve" in run):
        rates = np.log([8 * point["bytes"] / _CIFAR_PIXELS for point in run["curve"]])
        for bpp, published in list(PUBLISHED["cifar10"]["COIN++"])[:4]:
            ours = np.interp(np.log(bpp), rates, [point["psnr"] for point in run["curve"]], np.nan, np.nan)
            their_rates, figures = np.array(PUBLISHED["cifar10"]["RECOMBINER"]).T
            between = np.interp(np.log(bpp), np.log(their_rates), figures)
            yield [f"{bpp:.2f}", f"{ours:.2f}", f"{published:.2f}", f"{between:.2f}"]


def _structured_rows(runs: Sequence[Run]) -> Iterator[Row]:
    seeded = [run for run in _seeded(runs) if run["preset"] != _SPARSE]
    for data, preset, budget in sorted(_distinct(seeded, "data", "preset", "budget")):
        simple, own = _simple(runs, data, preset, budget), _where(seeded, data=data, budget=budget)
        for length in _lengths(own):
            methods = (_cell(_where(own, method=name, length=length)) for name in ("functa", "mscn", "per-signal"))
            answers = (_cell(simple, part) for part in ("mean", *_PCAS))
            yield [_label(data), budget, length, *answers, *methods]


def _sparse_table(runs: Sequence[Run]) -> str:
    seeded, simple = _where(_seeded(runs), preset=_SPARSE), _where(runs, preset=_SPARSE, method="simple")
    budgets = [budget for (budget,) in _distinct(seeded, "budget")]
    rows = [
        [name, *(_cell(_where(simple, budget=budget), part) for budget in budgets)]
        for name, part in (("training mean", "mean"), ("PCA", "pca"))
        if budgets
    ]
    for method, length in _distinct(started := _where(runs, preset=_STARTED), "method", "length"):
        for part, label in (("metrics", ""), ("file", ", through files at 8 bits")):
            cells = (_cell(_where(started, method=method, budget=budget), part) for budget in budgets)
            rows.append([f"{method} with the linear start, {length}{label}", *cells])
    for (method,) in _distinct(seeded, "method"):
        rows.append([method, *(_cell(_where(seeded, method=method, budget=budget)) for budget in budgets)])
    return _table("Unstructured sparsity on CIFAR-10, in dB", ["Method", *(f"{k} numbers" for k in budgets)], rows)


def _longer_rows(runs: Sequence[Run]) -> Iterator[Row]:
    seeded = _seeded(runs)
    for data, budget, method, preset in sorted(_distinct(seeded, "data", "budget", "method", "preset")):
        own = _where(runs, data=data, budget=budget, method=method, preset=preset)
        for lengths in pairwise(_lengths(own)):
            cells = (_cell(_where(own, length=length)) for length in lengths)
            yield [_label(data), budget, method, " → ".join(lengths), *cells]


def _hardware_rows(runs: Sequence[Run]) -> Iterator[Row]:
    """For the runs that are given in minutes. Their steps show how fast the machine was."""
    timed = [run for run in runs if run["minutes"] and _steps(run)]
    for data, preset, machine in sorted(_distinct(timed, "data", "preset", "machine")):
        own = _where(timed, data=data, preset=preset, machine=machine)
        paces = [_steps(run) / run["minutes"] for run in own]
        yield [data, preset, len(own), f"{np.median(paces):,.0f}", machine]


def _ablation_tables(runs: Sequence[Run]) -> Iterator[str]:
    for points in (run["quantised"] for run in runs if "quantised" in run):
        clips = [clip for (clip,) in _distinct(points, "clip")]
        yield _table(
            "Bits and clipping range (CIFAR-10, 128 modulations, payload only)",
            ["Bits", *(f"{clip:g} deviations" for clip in clips)],
            (
                [bits, *("{psnr:.2f} dB, {bpp:.2f} bpp".format(**point) for point in _where(points, bits=bits))]
                for (bits,) in _distinct(points, "bits")
            ),
        )
    for ema in (run["ema"] for run in runs if "ema" in run):
        yield _table(
            "EMA over ten test steps (CIFAR-10, 128 modulations, plain MAML)",
            ["alpha", *ema],
            [["Here, dB", *(f"{x:.3f}" for x in ema.values())], ["Published, dB", *(_PAPER_EMA[a] for a in ema)]],
        )


def _plot(runs: Sequence[Run], path: Path) -> None:
    seeded, figure = _seeded(runs), new_figure(12, 7)
    panels = [pair for pair in _distinct(seeded, "data", "preset") if pair[0] != "scenes"]
    cells = iter(figure.subplots(2, 3).flatten())
    for data, preset in panels:
        axes, own = next(cells), _where(seeded, data=data, preset=preset)
        length = _lengths(own)[-1]
        own = _where(own, length=length)
        for (method,) in _distinct(own, "method"):
            budgets = sorted(budget for (budget,) in _distinct(_where(own, method=method), "budget"))
            means = [np.mean(_values(_where(own, method=method, budget=budget))) for budget in budgets]
            axes.plot(budgets, means, "o-", label=method)
        simple = sorted(_where(runs, data=data, preset=preset, method="simple"), key=lambda run: run["budget"])
        for (part, label), style in zip(_PCAS.items(), ("k--", "k:"), strict=True):
            if values := _values(simple, part):
                axes.plot([run["budget"] for run in simple], values, style, label=label)
        axes.set(title=f"{data}, {preset}, {length}", xlabel="numbers a signal", ylabel=_METRICS[data][1])
        axes.set_xscale("log", base=2)
        axes.legend(fontsize=7)
    for _, preset in (pair for pair in panels if pair[0] == "cifar10"):
        axes = next(cells)
        for run in sorted(_where(seeded, preset=preset, method="mscn", seed=0), key=lambda run: run["budget"]):
            axes.plot(range(1, len(run["open_by_layer"]) + 1), run["open_by_layer"], "o-", label=str(run["budget"]))
        axes.set(title=f"cifar10, {preset}: open gates", xlabel="layer", ylabel="share open")
        axes.locator_params(axis="x", integer=True)
        axes.legend(fontsize=7)
    for axes in cells:
        axes.remove()
    save_figure(figure, path)


def write_report(runs: Sequence[Run], folder: Path) -> None:
    runs = [run | {"length": _length(run)} for run in runs]
    file_headings = ["At 8 bits", "Bytes (of which the pattern)", "Unquantised", "Linearised"]
    parts = [
        "# Learning, in figures\n\n`benchmarks/paper_comparisons.py` writes this page, and "
        "[results](../results.md#learning-from-your-own-data) explains it.\n",
        _table(
            "The small presets beside PCA",
            ["Data", "K", "Method", "Minutes", *file_headings, *_PCAS.values()],
            _file_rows(runs),
        ),
        _table(
            "Whole files of CIFAR-10, in dB",
            ["bpp", "`thumbnails`", "COIN++, published", "RECOMBINER, between its published points"],
            _curve_rows(runs),
        ),
        _table(
            "Structured modulations",
            ["Data", "K", "Training", "Training mean", *_PCAS.values(), "Functa", "MSCN", "MSCN, gates per signal"],
            _structured_rows(runs),
        ),
        _sparse_table(runs),
        "![Plots of the comparisons](comparisons.png)\n",
        _table("Training for longer", ["Data", "K", "Method", "Training", "Before", "After"], _longer_rows(runs)),
        *_ablation_tables(runs),
        _table("Hardware", ["Data", "Preset", "Runs", "Steps a minute", "Machine"], _hardware_rows(runs)),
    ]
    (folder / "tables.md").write_text("\n".join(filter(None, parts)))
    _plot(runs, folder / "comparisons.png")
