"""The tables and plots of paper_comparisons.py."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mscn_fast.evaluation.plots import new_figure, save_figure

Results = dict[str, dict[str, Any]]
_STRUCTURED = {"cifar10": "psnr", "climate": "psnr", "voxels": "accuracy", "scenes": "psnr"}
# The paper's table of structured modulations: its nearest data set, and (Functa, MSCN) by budget.
_PAPER = {
    "cifar10": ("CelebA-HQ", {64: (21.6, 21.8), 128: (23.5, 23.8)}),
    "climate": ("ERA5", {64: (43.2, 44.6), 128: (43.7, 45.7)}),
    "voxels": ("ShapeNet10", {64: (99.30, 99.43), 128: (99.40, 99.50)}),
    "scenes": ("SRN Cars", {64: (22.4, 22.8)}),
}
_PAPER_EMA = {"1.0": 24.258, "0.95": 24.263, "0.9": 24.267, "0.7": 24.276, "0.5": 24.276}


def _table(title: str, headings: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def _figure(metrics: dict[str, float]) -> str:
    if "accuracy" in metrics:
        return f"{100 * metrics['accuracy']:.2f}%, IoU {metrics['iou']:.2f}"
    more = (
        f", IoU {metrics['iou']:.2f}" if "iou" in metrics else f", {metrics['rmse']:.2f} K" if "rmse" in metrics else ""
    )
    return f"{metrics['psnr']:.2f} dB{more}"


def _structured_rows(runs: Sequence[dict[str, Any]]) -> Iterable[list[object]]:
    functa = {(run["data"], run["budget"]): run for run in runs if run["method"] == "functa"}
    for run in sorted((run for run in runs if run["method"] != "functa"), key=lambda run: (run["data"], run["budget"])):
        rival = functa.get((run["data"], run["budget"])) if run["method"] == "mscn" else None
        name, by_budget = _PAPER.get(run["data"], ("", {}))
        published = (
            "{}: {} / {}".format(name, *by_budget[run["budget"]]) if rival and run["budget"] in by_budget else ""
        )
        label = run["data"] + (", gates per signal" if run["method"] == "per-signal" else "")
        file = f"{_figure(run['file'])}; {run['file']['bytes'] - run['file']['side_bytes']:.0f} B"
        yield [
            label,
            run["budget"],
            _figure(run["trivial"]),
            _figure(rival["metrics"]) if rival else "",
            _figure(run["metrics"]),
            file,
            published,
        ]


def _plot(structured: Sequence[dict[str, Any]], sparse: Sequence[dict[str, Any]], path: Path) -> None:
    figure = new_figure(12, 7)
    cells = figure.subplots(2, 3).flatten()
    panels = [
        (data, _STRUCTURED[data], [run for run in structured if run["data"] == data]) for data in list(_STRUCTURED)[:3]
    ]
    for axes, (title, metric, runs) in zip(cells, [*panels, ("cifar10, unstructured", "psnr", sparse)], strict=False):
        for method in dict.fromkeys(run["method"] for run in runs):
            axes.plot(
                *zip(*((r["budget"], r["metrics"][metric]) for r in runs if r["method"] == method), strict=True),
                "o-",
                label=method,
            )
        axes.set(title=title, xlabel="numbers a signal", ylabel=metric)
        axes.set_xscale("log", base=2)
        axes.legend(fontsize=7)
    for axes, runs, title in ((cells[4], structured, "modulations"), (cells[5], sparse, "weights")):
        for run in runs:
            if run["data"] == "cifar10" and "open_by_layer" in run:
                axes.plot(
                    range(1, len(run["open_by_layer"]) + 1), run["open_by_layer"], "o-", label=f"budget {run['budget']}"
                )
        axes.set(title=f"cifar10: open gates on {title}", xlabel="layer", ylabel="share open")
        axes.locator_params(axis="x", integer=True)
        axes.legend(fontsize=7)
    save_figure(figure, path)


def write_report(results: Results, folder: Path) -> None:
    sparse = [run for run in results.values() if run["preset"] == "sparse-gradients"]
    structured = [run for run in results.values() if run["preset"] != "sparse-gradients"]
    budgets, methods = (list(dict.fromkeys(run[key] for run in sparse)) for key in ("budget", "method"))
    scores = {(run["method"], run["budget"]): _figure(run["metrics"]) for run in sparse}
    ablated = next(run for run in structured if "ema" in run)
    clips, bits = (list(dict.fromkeys(point[key] for point in ablated["quantised"])) for key in ("clip", "bits"))
    coded = {(p["bits"], p["clip"]): f"{p['psnr']:.2f} dB, {p['bpp']:.2f} bpp" for p in ablated["quantised"]}
    parts = [
        "# The paper's comparisons at a small scale\n\n`benchmarks/paper_comparisons.py` writes this page; "
        "[results](../results.md#the-papers-comparisons) explains it.\n\n![Plots of the tables](comparisons.png)\n",
        _table(
            "Structured modulations",
            [
                "Data",
                "Budget",
                "Trivial answer",
                "Functa",
                "MSCN",
                "MSCN as a 6-bit file, without side data",
                "Published Functa / MSCN",
            ],
            _structured_rows(structured),
        ),
        _table(
            f"Unstructured sparsity on CIFAR-10 (the training mean gives {_figure(sparse[0]['trivial'])})",
            ["Method", *(f"{budget} weights" for budget in budgets)],
            ([method, *(scores[method, budget] for budget in budgets)] for method in methods),
        ),
        _table(
            "Bits and clipping range (CIFAR-10, 128 modulations, payload only)",
            ["Bits", *(f"{clip:g} deviations" for clip in clips)],
            ([count, *(coded[count, clip] for clip in clips)] for count in bits),
        ),
        _table(
            "EMA over ten test steps (CIFAR-10, 128 modulations)",
            ["alpha", *ablated["ema"]],
            [
                ["Here, dB", *(f"{x:.3f}" for x in ablated["ema"].values())],
                ["Published, dB", *(_PAPER_EMA[a] for a in ablated["ema"])],
            ],
        ),
    ]
    (folder / "tables.md").write_text("\n".join(parts))
    _plot(structured, sparse, folder / "comparisons.png")
