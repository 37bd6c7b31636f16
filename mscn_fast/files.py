"""Finding files, naming them in errors, and writing one so that it appears whole or not at all."""

import contextlib
import errno
import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from mscn_fast.errors import InputError, MscnError

StrPath = str | os.PathLike[str]


@contextlib.contextmanager
def naming(path: StrPath) -> Iterator[None]:
    """Whatever a reader raises becomes an error that names the file."""
    try:
        yield
    except InputError as error:
        is_named = str(error).startswith(os.fspath(path))
        raise InputError(str(error) if is_named else f"{os.fspath(path)}: {error}") from error.__cause__
    except (MscnError, MemoryError, Warning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename is not None:
            raise
        raise InputError(f"{os.fspath(path)}: cannot be read: {error or type(error).__name__}") from error


def is_stream(path: Path) -> bool:
    """A pipe, a device or a socket: something that is written to, and never replaced."""
    try:
        return stat.S_IFMT(path.stat().st_mode) not in (stat.S_IFREG, stat.S_IFDIR)
    except OSError:
        return False


def is_same_file(one: StrPath, other: StrPath) -> bool:
    return os.path.isfile(one) and os.path.isfile(other) and os.path.samefile(one, other)


def refuse_existing(path: Path) -> None:
    if os.path.lexists(path) and not is_stream(path):
        raise FileExistsError(errno.EEXIST, "already exists; use --force to replace it", str(path))


@contextlib.contextmanager
def copied_to(stream: IO[bytes], suffix: str) -> Iterator[Path]:
    """Yields a path to write; its content goes to the `stream` on success."""
    with tempfile.TemporaryDirectory() as folder:
        yield (draft := Path(folder, f"output{suffix}"))
        if draft.is_dir():
            raise InputError("the result is a folder, which cannot go into a pipe")
        with draft.open("rb") as file:
            shutil.copyfileobj(file, stream)
        stream.flush()


@contextlib.contextmanager
def atomic(path: StrPath, *, force: bool = False, suffix: str = "") -> Iterator[Path]:
    """Yields a hidden path to write, which takes the final name on success. It has the path's suffix, or else this."""
    path = Path(path)
    if is_stream(path):
        with path.open("wb") as stream, copied_to(stream, path.suffix or suffix) as draft:
            yield draft
        return
    if not force:
        refuse_existing(path)
    final = path.resolve()  # a link keeps pointing at its file
    draft = final.with_name(f".mscn-{secrets.token_hex(8)}{path.suffix or suffix}")
    try:
        if not path.parent.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        (_publish_folder if draft.is_dir() else _publish_file)(draft, final, force)
    except OSError as error:
        if error.errno and (
            error.filename is None or draft.name in str(error.filename) or error.filename == str(final)
        ):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        if draft.is_dir():
            shutil.rmtree(draft)
        with contextlib.suppress(OSError):
            draft.unlink()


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
