"""mscn info, mscn backends and mscn presets."""

import json
import math
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
from typer import Argument, Exit, Option

from mscn_fast.bounded.limits import ABSOLUTE, OF_RANGE, RELATIVE, Limit
from mscn_fast.cli import options
from mscn_fast.cli.console import say, show_table
from mscn_fast.cli.paths import STANDARD
from mscn_fast.codec.formats import container, model_file
from mscn_fast.codec.formats.opening import Content, content_of, open_coded
from mscn_fast.errors import FormatError, reraised
from mscn_fast.training.presets import preset_names, preset_text

if TYPE_CHECKING:
    from mscn_fast.codec.formats.archive import Archive


def _archive_facts(archive: "Archive", size: int) -> dict[str, Any]:
    from mscn_fast.netcdf.bounds import recorded_for

    variables, bounds = {}, {}
    for variable in archive.schema.variables:
        entry, units, earlier = archive.entries[variable.path], variable.text("units"), recorded_for(variable)
        told = [f"{list(variable.shape)}", f"{sum(entry.sizes):,} bytes"]
        told += [f"in chunks of {list(entry.slab)}"] * (len(entry.sizes) > 1)
        if entry.kind:
            told.append(f"within {Limit(entry.kind, entry.asked).described(units)}")
            bounds[variable.label] = {entry.kind: entry.asked} | (
                {ABSOLUTE: entry.bound} if entry.kind == OF_RANGE else {}
            )
        told.append(f"largest error {entry.reached(units)}" if entry.max_error else "exact")
        told += [f"within {earlier.then(entry.tolerance).described(units)} of the first original"] * any(earlier)
        variables[variable.label] = ", ".join(told)
    facts = {"kind": "mscn file of a NetCDF file", "format_version": archive.version}
    points = sum(variable.size for variable in archive.chosen)
    payload = sum(sum(archive.entries[variable.path].sizes) for variable in archive.chosen)
    sizes = {"bytes": size, "payload_bytes": payload, "side_bytes": size - payload, "bpp": 8 * size / max(1, points)}
    return facts | {"model": archive.index.model.hex() or None, **sizes, "variables": variables, "bounds": bounds}


def _setting_facts(header: container.Header) -> dict[str, Any]:
    if not header.uses_network:
        return {"modality": header.modality, RELATIVE if header.max_error < 0 else ABSOLUTE: abs(header.max_error)}
    setting = {"bits" if header.quantiser == "uniform" else "step_index": header.setting}
    return setting | {"detail": header.detail, "tune": "looks" if header.tilt else "psnr"}


def _file_facts(data: Content) -> dict[str, Any]:
    opened = open_coded(data)
    if not isinstance(opened, container.Container):
        return _archive_facts(opened, len(data))
    header = opened.header
    count, *grid, channels = header.shape
    side = opened.side()
    return {
        "kind": "mscn file",
        "format_version": opened.version,
        "model": header.model.hex() or None,
        "bundled_model": model_file.bundled_identities().get(header.model),
        **({"height": grid[0], "width": grid[1]} if len(grid) == 2 else {"grid": grid}),
        "channels": channels + bool(side.keys() & {"alpha", "coded alpha"}),
        "count": count,
        "dtype": header.dtype,
        "quantiser": header.quantiser,
        **_setting_facts(header),
        "bytes": len(data),
        "payload_bytes": len(opened.payload),
        "side_bytes": len(opened.packed_side),
        "side": list(side),
        "bpp": 8 * len(data) / max(1, math.prod(header.shape[:-1])),
    }


def _model_facts(path: Path) -> dict[str, Any]:
    description = model_file.describe(path)
    return {
        "kind": "model",
        "format_version": description.version,
        "model": description.identity.hex(),
        "method": description.config.method,
        "digest": description.digest,
        "bytes": path.stat().st_size,
        "open_gates": description.open_gates,
        **msgspec.to_builtins(description.config),
    }


def info(
    file: Annotated[str, Argument(metavar="FILE", hidden=True)],
    as_json: options.AsJson = False,
) -> None:
    """Describe a .mscn file, a model file, or a bundled model."""
    path = model_file.bundled_models().get(file, Path(file))
    content = content_of(sys.stdin.buffer if file == STANDARD else path)
    is_model = content[8:9] == b"{" and content[:3] != container.MAGIC and file != STANDARD
    with reraised(FormatError, f"{path}", FormatError):
        facts = _model_facts(path) if is_model else _file_facts(content)
    if as_json:
        print(json.dumps(facts, indent=1))
        return
    facts.pop("bounds", None)  # each variable's line has its own
    for name, value in facts.items():
        if name == "variables":
            for variable, text in value.items():
                say(f"variable {variable}: {text}")
            continue
        shown = ", ".join(f"{key} = {item}" for key, item in value.items()) if isinstance(value, dict) else value
        say(f"{name.replace('_', ' ')}: {format(shown, '.4g') if isinstance(shown, float) else shown}")


def _check_backends() -> bool:
    """Prints a Markdown table, a row at a time, and says whether all was right."""
    from mscn_fast.codec.model import load_model
    from mscn_fast.codec.quantisers.context import ContextCoder
    from mscn_fast.ops.backends import diagnosis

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


def presets(
    name: Annotated[str | None, Argument(metavar="NAME", hidden=True)] = None,
) -> None:
    """List the presets, or print the one with this NAME, to copy and edit."""
    if name is None:
        show_table(
            ["preset", "for"], [(each, preset_text(each).splitlines()[0].lstrip("# ")) for each in preset_names()]
        )
    else:
        for line in preset_text(name).splitlines():
            say(line.expandtabs())
