"""What a command tells of its files: each result, the count, the time left, and the failures."""

import contextlib
import sys
import time
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

from mscn_fast.cli.console import complain, is_expected, say, show_status, showing_warnings, wipe_status
from mscn_fast.core import progress

_SILENT_SECONDS, _LINE_SECONDS = 2.0, 10.0


def _left(began: float, share: float) -> str:
    return f"{timedelta(seconds=round((time.monotonic() - began) * (1 - share) / max(share, 1e-3)))} left"


class Tally:
    """One bad file does not stop the others, but the exit status tells of it."""

    def __init__(self, quiet: bool) -> None:
        self.failed, self._quiet, self._file = 0, quiet, sys.stdout
        self._total = self._done = self._skipped = self._failed_before = self._bytes = 0
        self._began = self._current_since = time.monotonic()
        self._current, self._shown = Path(), -_LINE_SECONDS

    def start(self, total: int, uses_stdout: bool) -> None:
        self._total, self._failed_before, self._began = total, self.failed, time.monotonic()
        self._file = sys.stderr if uses_stdout else sys.stdout

    def tell(self, text: str) -> None:
        if not self._quiet:
            say(text, self._file)

    def fail(self, error: BaseException | str, about: Path) -> None:
        complain(error, about)
        self.failed += 1

    def skip(self, count: int = 1) -> None:
        self._skipped += count

    def done(self, text: str, size: int = 0) -> None:
        self._done, self._bytes = self._done + 1, self._bytes + size
        worked = self._done + self.failed - self._failed_before
        count = f"{worked + self._skipped}/{self._total}, {_left(self._began, worked / (self._total - self._skipped))}"
        self.tell(f"{text} ({count})" if self._total > 1 else text)

    @contextlib.contextmanager
    def working_on(self, source: Path) -> Iterator[None]:
        """Its warnings name it, and its error ends only its own work."""
        self._current, self._current_since = source, time.monotonic()
        try:
            with showing_warnings(source):
                yield
        except Exception as error:
            if isinstance(error, BrokenPipeError) or not is_expected(error):
                raise
            self.fail(error, source)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """For work that is done only once, and so says nothing of the time left."""
        since = time.monotonic()
        yield
        spent = time.monotonic() - since
        self._began, self._current_since = self._began + spent, self._current_since + spent

    def _show_progress(self, share: float) -> None:
        now, is_terminal = time.monotonic(), sys.stderr.isatty()
        is_due = now - self._shown > (0.2 if is_terminal else _LINE_SECONDS)
        if 0 < share < 1 and is_due and now - self._current_since > _SILENT_SECONDS:
            self._shown, line = now, f"{self._current}: {share:.0%}, {_left(self._current_since, share)}"
            show_status(line) if is_terminal else say(line, sys.stderr)

    @contextlib.contextmanager
    def showing_progress(self) -> Iterator[None]:
        """Of any file that takes long."""
        try:
            with progress.listening(None if self._quiet else self._show_progress):
                yield
        finally:
            wipe_status()

    def finish(self, noun: str = "files", verb: str = "written") -> int:
        """The exit status."""
        if self._total > 1 or self._skipped:
            counts = {verb: self._done, "skipped": self._skipped, "failed": self.failed}
            size = f", {self._bytes:,} bytes in all" if self._bytes else ""
            rate = f", {self._done / max(time.monotonic() - self._began, 1e-6):,.1f} {noun} a second" * bool(self._done)
            self.tell(
                ", ".join(f"{count:,} {word}" for word, count in counts.items() if count or word == verb) + size + rate
            )
        return 1 if self.failed else 0
