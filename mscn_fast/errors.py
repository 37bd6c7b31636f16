"""The errors and warnings that mscn_fast raises on purpose."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

_held = ContextVar[list[str] | None]("held warnings", default=None)
_MEMORY_WORDS = ("can't allocate memory", "out of memory", "std::bad_alloc", "can't start new thread")


class MscnError(ValueError):
    """Something that the caller can mend; the message says what."""


class InputError(MscnError):
    """A signal cannot be read, or does not suit the model."""


class FormatError(MscnError):
    """A `.mscn` file is damaged, too large, or from a later version."""


class ModelError(MscnError):
    """A model or checkpoint is missing, damaged, or not the one that a file needs."""


class ConfigError(MscnError):
    """A preset or an option is wrong."""


class BackendError(MscnError, RuntimeError):
    """The backend that was asked for cannot serve the call."""


class ContextLostError(BackendError):
    """A kernel has ended the CUDA context, so that nothing more can run on that GPU in this process."""


class TrainingError(MscnError, RuntimeError):
    """Training cannot go on."""


class MscnWarning(UserWarning):
    """The result is usable, but is not all that was asked for."""


@contextlib.contextmanager
def reraised(kind: type[MscnError], lead: str, *causes: type[Exception], spared: Any = ()) -> Iterator[None]:
    """An error of these `causes` becomes one of this `kind`, with the `lead` before its message."""
    try:
        yield
    except spared:
        raise
    except causes as error:
        raise kind(f"{lead}: {error}") from None


def warn(message: str) -> None:
    if (held := _held.get()) is None:
        warnings.warn(message, MscnWarning, stacklevel=3)
    else:
        held.append(message)


@contextlib.contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """What this thread gives to `warn` goes to the list. `warnings.catch_warnings` would act on every thread."""
    token = _held.set(held := list[str]())
    try:
        yield held
    finally:
        _held.reset(token)


def is_out_of_memory(error: BaseException) -> bool:
    """torch raises a plain RuntimeError for that."""
    is_told = isinstance(error, RuntimeError) and any(words in str(error) for words in _MEMORY_WORDS)
    return is_told or isinstance(error, MemoryError)


def one_line(error: BaseException) -> str:
    """For a warning or a table. A compiler's message can take pages."""
    return " ".join(f"{type(error).__name__}: {error}".split())[:300]
