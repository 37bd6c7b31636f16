"""Measures every case, rivals interleaved, and prints the whole table.

python benchmarks/table.py [--photos KODAK] [--only PATTERN] [-o ROWS.csv] [--chart PNG]
python benchmarks/table.py --rows ROWS.csv --chart PNG    prints and draws saved rows without measuring
"""

import argparse
import csv
import re
import statistics
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from cases import DEVICE, NETWORKS, PRODUCTS, Case, all_cases, checked, codec_cases, median_seconds
from derivative_cases import derivative_cases
from dropin_cases import dropin_cases
from machine import describe, keep_heap, product_rate
from memory import memory_jobs
from PIL import Image

from mscn_fast.evaluation.plots import new_figure, save_figure

FIELDS = ["case", "contender", "seconds", "speedup", "share", "megabytes"]
Row = dict[str, Any]


def timed_rows(case: Case, seconds: float) -> Iterator[Row]:
    torch.compiler.reset()
    rates = defaultdict(list)

    def note_rate(name: str) -> None:
        if case.flops and name.startswith("ours") and DEVICE.type == "cpu":
            rates[name].append(product_rate(torch.bfloat16 if "bf16" in name else torch.float32))

    medians = median_seconds(checked(case), seconds, after=note_rate)
    for name, median in medians.items():
        share = round(case.flops / median / statistics.median(rates[name]), 3) if rates[name] else ""
        speedup = round(next(iter(medians.values())) / median, 3)
        yield {
            "case": case.name,
            "contender": name,
            "seconds": f"{median:.4g}",
            "speedup": speedup,
            "share": share,
        }


def measure(options: argparse.Namespace) -> Iterator[Row]:
    keep_heap()
    cases = [*all_cases(), *dropin_cases(), *derivative_cases()]
    for path in sorted(options.photos.glob("*.png"))[::8] if options.photos else []:
        cases += codec_cases(np.asarray(Image.open(path).convert("RGB")), path.stem)
    for case in cases:
        if re.search(options.only, case.name) and not case.lacks():
            yield from timed_rows(case, options.seconds)
    for (name, contender), job in memory_jobs().items():
        if re.search(options.only, f"memory: {name}"):
            megabytes, seconds = job()
            yield {
                "case": f"memory: {name}",
                "contender": contender,
                "seconds": f"{seconds:.3g}",
                "megabytes": round(megabytes),
            }


def print_table(rows: list[Row]) -> None:
    cells = defaultdict(list)
    for row in rows:
        seconds = float(row["seconds"])
        figures = [f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1000:.3g} ms"]
        if row.get("speedup") and cells[row["case"]]:
            figures.append(f"**{float(row['speedup']):.2f}x**")
        if row.get("share"):
            figures.append(f"{float(row['share']):.0%} share")
        if row.get("megabytes", "") != "":
            figures.append(f"**{row['megabytes']} MB**")
        cells[row["case"]].append(f"{row['contender']}: {', '.join(figures)}")
    print("| Case | Baseline | Others |\n|---|---|---|")
    for case, (first, *others) in cells.items():
        print(f"| {case} | {first} | {'; '.join(others)} |")


def draw_chart(rows: list[Row], path: Path) -> None:
    names = [f"{kind} {label}" for label in NETWORKS for kind in PRODUCTS]
    speedups = {(row["case"], row["contender"]): float(row["speedup"]) for row in rows if row["case"] in names}
    contenders = [name for name in dict.fromkeys(contender for _, contender in speedups) if name != "eager"]
    figure = new_figure(11, 3.6)
    axes = figure.add_subplot()
    for index, contender in enumerate(contenders):
        places = [
            (place, speedups[name, contender]) for place, name in enumerate(names) if (name, contender) in speedups
        ]
        width = 0.85 / len(contenders)
        label = {"compiled": "torch.compile", "ours": "mscn_fast"}.get(contender, contender)
        bars = axes.bar(
            [place + (index + 0.5) * width - 0.425 for place, _ in places],
            [value for _, value in places],
            width,
            label=label,
        )
        axes.bar_label(bars, fmt="%.1f", fontsize=8)
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set_xticks(range(len(names)), [name.replace(" ", "\n") for name in names])
    axes.set_ylabel("speed, as a multiple of eager fp32 PyTorch")
    axes.legend()
    save_figure(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--photos", type=Path, help="a folder of PNG photos; every eighth is timed through the codec")
    parser.add_argument("--only", default="", help="only the cases whose name matches this regular expression")
    parser.add_argument("--seconds", type=float, default=3.0, help="the least time for a case")
    parser.add_argument("--rows", type=Path)
    parser.add_argument("--output", "-o", type=Path)
    parser.add_argument("--chart", type=Path)
    options = parser.parse_args()
    rows = list(csv.DictReader(options.rows.read_text().splitlines())) if options.rows else []
    if not options.rows:
        for row in measure(options):
            rows.append(row)
            print(*(row.get(field, "") for field in FIELDS), sep=",", file=sys.stderr)
        rate = statistics.median(product_rate() for _ in range(9))
        print(f"{describe()}; a large product runs at {rate / 1e9:.0f} GFLOPS\n")
    if options.output:
        with options.output.open("w", newline="") as file:
            writer = csv.DictWriter(file, FIELDS, lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
    print_table(rows)
    if options.chart:
        draw_chart(rows, options.chart)


if __name__ == "__main__":
    main()
