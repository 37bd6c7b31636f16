"""Writing a file or folder so that it appears whole or not at all."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

StrPath = str | os.PathLike[str]


def refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise FileExistsError(errno.EEXIST, "already exists; use --force to replace it", str(path))


@contextlib.contextmanager
def atomic(path: StrPath, *, force: bool = False) -> Iterator[Path]:
    """Yields a hidden path with the same suffix, to write; it takes the final name on success."""
    path = Path(path)
    if not force:
        refuse_existing(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".mscn-{secrets.token_hex(8)}{path.suffix}")
    try:
        yield draft
        if draft.is_dir():
            _publish_folder(draft, path, force)
        else:
            _publish_file(draft, path, force)
    finally:
        if draft.is_dir():
            shutil.rmtree(draft)
        draft.unlink(missing_ok=True)


def _publish_file(draft: Path, path: Path, force: bool) -> None:
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    if not force:
        try:
            os.link(draft, path)  # unlike a rename, this fails if another writer got there first
            return
        except OSError:  # that, or a file system without links
            refuse_existing(path)
    os.replace(draft, path)


def _publish_folder(draft: Path, path: Path, force: bool) -> None:
    """An existing folder keeps the files that the new one does not have."""
    if not (force and path.is_dir()):
        refuse_existing(path)
        draft.rename(path)
        return
    for file in [file for file in draft.rglob("*") if file.is_file()]:
        target = path / file.relative_to(draft)
        target.parent.mkdir(parents=True, exist_ok=True)
        os.replace(file, target)


def write_bytes(path: StrPath, data: bytes, *, force: bool = False) -> None:
    with atomic(path, force=force) as draft:
        draft.write_bytes(data)


def visible_files(folder: Path) -> list[Path]:
    """Every file below a folder, sorted, except hidden ones and those in hidden folders."""
    found = (path for path in folder.rglob("*") if path.is_file())
    return sorted(path for path in found if not any(part.startswith(".") for part in path.relative_to(folder).parts))


def files_at(path: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """A folder's visible files with these suffixes, or else the path itself."""
    if not path.is_dir():
        return [path]
    return [file for file in visible_files(path) if file.suffix.lower() in suffixes]
