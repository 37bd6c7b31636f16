"""What happened to the layers of one call, for `explain` and for the warning."""

from collections import Counter


class Report:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.fused = 0  # chains
        self.linear_maps = 0
        self.had_chance = False  # there was a chain, or there may have been one in what was not recorded

    def note(self, line: str, *, fused: bool = False, had_chance: bool = True) -> None:
        self.lines.append(line)
        self.fused += fused
        self.had_chance |= had_chance

    def text(self) -> str:
        lines = [line if count == 1 else f"{line} ({count} times)" for line, count in Counter(self.lines).items()]
        return "\n".join(lines) or "Nothing fused: the call made no linear map."
