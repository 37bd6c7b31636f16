"""Which of an adapted signal's numbers go into a file."""

from collections.abc import Mapping

from torch import Tensor

from mscn_fast.codec.codes import Basis, Codes
from mscn_fast.meta.learner import Adapted, Learner


class CodeSpace:
    """A file holds the latents, or else the code at the open gates; in a `basis`, if the model has one."""

    def __init__(self, learner: Learner, basis: Mapping[str, Tensor] | None = None) -> None:
        self.learner, self.slots, self.has_patterns = learner, learner.slots, learner.config.has_patterns
        self._gate, self._open = learner.slot_gates(), None
        self.size = learner.open_gates() if self.has_patterns else learner.code_size
        if self._gate is not None and learner.latent_map is None and not self.has_patterns:
            self._open = self._gate.nonzero().flatten()
            self.size = len(self._open)
        if not self.size:
            raise ValueError("every gate is shut")
        self.basis = Basis(basis, self.size, learner.rate_scale) if basis else None

    def pack(self, adapted: Adapted) -> Codes:
        """As [B, K], and [B, slots] for patterns."""
        code, gate = adapted
        if self.has_patterns:
            assert gate is not None
            return Codes(code[gate > 0].view(len(code), self.size), gate > 0)
        numbers = code if self._open is None else code[:, self._open]
        return Codes(numbers if self.basis is None else self.basis.analyse(numbers))

    def unpack(self, codes: Codes) -> Adapted:
        numbers = codes.numbers.flatten(0, -2).to(self.learner.device)
        numbers = numbers if self.basis is None else self.basis.synthesise(numbers)
        if codes.pattern is None and self._open is None:
            return Adapted(numbers, self._gate)
        code = numbers.new_zeros(len(numbers), self.slots)
        if codes.pattern is not None:
            pattern = codes.pattern.flatten(0, -2).to(code.device)
            return Adapted(code.masked_scatter_(pattern, numbers), pattern.float())
        code[:, self._open] = numbers
        return Adapted(code, self._gate)
