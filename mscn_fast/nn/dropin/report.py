"""What happened to the layers of one call: for `explain`, for the warning, and to tell whether watching it paid."""

from collections import Counter
from collections.abc import Callable


class Report:
    def __init__(self, on_no_gain: Callable[[], None] | None = None) -> None:
        self.on_no_gain = on_no_gain  # is called if a fused chain's derivative is later slower than without fusing
        self.lines: list[str] = []
        self.fused = 0  # chains
        self.parts_fused = False  # something fused in a call that had a recorder of its own
        self.calls = self.linear_maps = 0
        self.calls_paid_for = 0.0  # the torch calls that could be watched in the time that fusing saved
        self.largest_part = (
            0,
            0,
        )  # of the methods that the call called, the most linear maps in one, and minus its calls
        self.had_chance = False  # there was a chain, or there may have been one in what was not recorded

    def note(self, line: str, *, fused: bool = False, had_chance: bool = True) -> None:
        self.lines.append(line)
        self.fused += fused
        self.had_chance |= had_chance

    def text(self) -> str:
        lines = [line if count == 1 else f"{line} ({count} times)" for line, count in Counter(self.lines).items()]
        return "\n".join(lines) or "Nothing fused: the call made no linear map."
