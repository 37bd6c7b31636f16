"""Finding files, naming them in errors, and writing one so that it appears whole or not at all."""

import contextlib
import errno
import io
import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from mscn_fast.errors import InputError, MscnError, is_out_of_memory

StrPath = str | os.PathLike[str]
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PROBE_BYTES = 1 << 20


@contextlib.contextmanager
def naming(path: Any) -> Iterator[None]:
    """Whatever a reader raises becomes an error that names the file, if it is one."""
    if not isinstance(path, str | os.PathLike):
        yield
        return
    try:
        yield
    except InputError as error:
        is_named = str(error).startswith(os.fspath(path))
        raise InputError(str(error) if is_named else f"{os.fspath(path)}: {error}") from error.__cause__
    except (MscnError, Warning):
        raise
    except Exception as error:
        is_elsewhere = isinstance(error, OSError) and (error.filename is not None or error.errno in _NO_ROOM)
        if is_elsewhere or is_out_of_memory(error):
            raise
        raise InputError(f"{os.fspath(path)}: cannot be read: {error or type(error).__name__}") from error


def is_stream(path: Path) -> bool:
    """A pipe, a device or a socket: something that is written to, and never replaced."""
    try:
        return stat.S_IFMT(path.stat().st_mode) not in (stat.S_IFREG, stat.S_IFDIR)
    except OSError:
        return False


def _identity(source: Any) -> tuple[int, int] | None:
    """Of a path or an open file."""
    try:
        status = os.stat(source if isinstance(source, str | os.PathLike) else source.fileno())
    except (OSError, ValueError, AttributeError):
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


class Inputs:
    """What a job reads, by whatever name: paths, open files and folders. Anything else is passed over."""

    def __init__(self, sources: Iterable[Any]) -> None:
        sources = list(sources)
        self._files = set(map(_identity, sources)) - {None}
        self._folders = {Path(x).resolve() for x in sources if isinstance(x, str | os.PathLike) and os.path.isdir(x)}

    def protect(self, output: StrPath) -> None:
        """Raises InputError for one of them. A folder may also hold .mscn files and models, which it does not need."""
        path = Path(output).resolve()
        is_within = not self._folders.isdisjoint(path.parents) and not {".mscn", ".safetensors"} & {*path.suffixes}
        if _identity(path) in self._files or (is_within and path.is_file()):
            raise InputError(f"would overwrite {os.fspath(output)}, which is an input itself")


class _CheckedFile(io.BufferedWriter):
    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


def writing(path: Path) -> IO[bytes]:
    """A file without a descriptor. NumPy would use that, and miss a last write that falls short."""
    return _CheckedFile(io.FileIO(path, "w"))


@contextlib.contextmanager
def blaming_a_full_disk(path: Path) -> Iterator[None]:
    """For a library that fails at writing this file, and does not say why."""
    try:
        yield
    except Exception:
        try:
            with path.open("ab") as file:
                file.write(bytes(_PROBE_BYTES))
        except OSError as error:
            if error.errno in _NO_ROOM:
                raise OSError(error.errno, error.strerror, str(path)) from None
        raise


@contextlib.contextmanager
def scratch(name: str) -> Iterator[Path]:
    """A path in a temporary folder. If there is no room, the error names the folder that TMPDIR chooses."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            yield Path(folder, name)
        except OSError as error:
            if error.errno in _NO_ROOM and str(error.filename).startswith(folder):
                raise OSError(error.errno, f"{error.strerror} for temporary files", tempfile.gettempdir()) from None
            raise


def refuse_existing(path: Path) -> None:
    if os.path.lexists(path) and not is_stream(path):
        raise FileExistsError(errno.EEXIST, "already exists; use --force to replace it", str(path))


@contextlib.contextmanager
def copied_to(stream: IO[bytes], suffix: str) -> Iterator[Path]:
    """Yields a path to write; its content goes to the `stream` on success."""
    with scratch(f"output{suffix}") as draft:
        with blaming_a_full_disk(draft):
            yield draft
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
    return [file for file in visible_files(path) if file.name.lower().endswith(suffixes)]
