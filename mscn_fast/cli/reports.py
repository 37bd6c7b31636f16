"""mscn info, mscn backends and mscn presets."""

import json
import math
import os
from pathlib import Path
from typing import Annotated, Any

import msgspec
from typer import Argument, Exit, Option

from mscn_fast.cli import options
from mscn_fast.cli.console import say, show_table
from mscn_fast.codec.formats import container, model_file
from mscn_fast.errors import FormatError
from mscn_fast.training.presets import preset_names, preset_text


def _file_facts(data: bytes) -> dict[str, Any]:
    opened = container.Container(data)
    header = opened.header
    count, *grid, channels = header.shape
    side = opened.side()
    return {
        "kind": "mscn file",
        "format_version": opened.version,
        "model": header.model.hex(),
        "bundled_model": model_file.bundled_identities().get(header.model),
        **({"height": grid[0], "width": grid[1]} if len(grid) == 2 else {"grid": grid}),
        "channels": channels + ("alpha" in side),
        "count": count,
        "dtype": header.dtype,
        "quantiser": header.quantiser,
        "bits" if header.quantiser == "uniform" else "step_index": header.setting,
        "detail": header.detail,
        "bytes": len(data),
        "payload_bytes": len(opened.payload),
        "side_bytes": len(opened.packed_side),
        "side": list(side),
        "bpp": 8 * len(data) / math.prod(header.shape[:-1]),
    }


def _model_facts(path: Path) -> dict[str, Any]:
    description = model_file.describe(path)
    return {
        "kind": "model",
        "format_version": model_file.version_for(description.config_text),
        "model": description.identity.hex(),
        "digest": description.digest,
        "bytes": path.stat().st_size,
        "open_gates": description.open_gates,
        **msgspec.to_builtins(description.config),
    }


def info(
    file: Annotated[str, Argument(metavar="FILE", help="A .mscn file, a model file, or a bundled model's name.")],
    as_json: options.AsJson = False,
) -> None:
    """Describe a .mscn file or a model."""
    path = model_file.bundled_models().get(file, Path(file))
    with path.open("rb") as opened:
        start = opened.read(9)
    is_model = start[8:] == b"{" and not start.startswith(container.MAGIC)
    try:
        facts = _model_facts(path) if is_model else _file_facts(path.read_bytes())
    except FormatError as error:
        raise FormatError(f"{path}: {error}") from None
    if as_json:
        print(json.dumps(facts, indent=1))
        return
    for name, value in facts.items():
        shown = ", ".join(f"{key} = {item}" for key, item in value.items()) if isinstance(value, dict) else value
        say(
            f"{name.replace('_', ' ')}: {shown:.4g}"
            if isinstance(shown, float)
            else f"{name.replace('_', ' ')}: {shown}"
        )


def _check_backends() -> bool:
    """Prints a Markdown table, a row at a time, and says whether all was right."""
    from mscn_fast.codec.model import load_model
    from mscn_fast.codec.quantisers.context import ContextCoder
    from mscn_fast.ops import diagnosis

    os.environ.setdefault("MSCN_AUTOTUNE", "0")  # the other tilings would double the time spent compiling
    coder = load_model().coders["context"]
    assert isinstance(coder, ContextCoder)
    for line in ("", diagnosis.describe_machine(), ""):
        say(line)
    say("| Backend | Case | Error | Time, ms | Eager, ms | Speed-up | Result |")
    say("|---" * 7 + "|")
    all_right = True
    for found in diagnosis.check_backends(coder.tables):
        numbers = found.error, found.seconds * 1e3, found.eager_seconds * 1e3, found.eager_seconds / found.seconds
        forms = "{:.0e}", "{:.2f}", "{:.2f}", "{:.1f}x"
        cells = ["" if math.isnan(number) else form.format(number) for form, number in zip(forms, numbers, strict=True)]
        result = "FAILED: " + found.fault.replace("|", "\\|") if found.fault else "ok"
        say(f"| {' | '.join([found.backend, found.case, *cells, result])} |")
        all_right &= found.fault is None
    return all_right


def backends(
    check: Annotated[
        bool, Option("--check", help="Also compare each with the reference, and time it beside eager PyTorch.")
    ] = False,
) -> None:
    """Say which backends are available, and why the others are not."""
    from mscn_fast.ops import backend_statuses

    rows = [(status.name, "yes" if status.available else "no", status.detail) for status in backend_statuses()]
    show_table(["backend", "available", "detail"], rows)
    if check and not _check_backends():
        raise Exit(1)


def presets(name: Annotated[str | None, Argument(help="Print this preset, to copy and edit.")] = None) -> None:
    """List the presets, or print one."""
    if name is None:
        show_table(
            ["preset", "for"], [(each, preset_text(each).splitlines()[0].lstrip("# ")) for each in preset_names()]
        )
    else:
        for line in preset_text(name).splitlines():
            say(line.expandtabs())
