"""A whole preset, and the rules between its keys."""

import math
from typing import Any

import msgspec
from msgspec.structs import replace

from mscn_fast.config.choices import FORMS, METHODS, FormRules, implied_method
from mscn_fast.config.sections import (
    AdaptationConfig,
    CodingConfig,
    NetworkConfig,
    Section,
    SignalConfig,
    SparsityConfig,
    TrainingConfig,
)
from mscn_fast.errors import ConfigError

MOST_PARAMETERS = 1 << 27
MOST_CONTEXT_CODES = 1024
_MOST_PATCH_POINTS = 128 * 128
_RIDGE_WITH_PATTERNS = 50


class Config(Section, frozen=True):
    """A preset, in its sections `signal`, `network`, `adaptation`, `sparsity`, `training` and `coding`."""

    signal: SignalConfig = SignalConfig()
    network: NetworkConfig = NetworkConfig()
    adaptation: AdaptationConfig = AdaptationConfig()
    sparsity: SparsityConfig = SparsityConfig()
    training: TrainingConfig = TrainingConfig()
    coding: CodingConfig = CodingConfig()

    @property
    def method(self) -> str:
        """The name of the way to learn the network and to fit a code."""
        return implied_method(self) if self.adaptation.method == "auto" else self.adaptation.method

    @property
    def form(self) -> FormRules:
        """What the form of sparsity allows."""
        return FORMS[self.adaptation.form]

    @property
    def adapts_weights(self) -> bool:
        """Whether a signal changes the network's weights, and not its shifts."""
        return self.form.adapts_weights

    @property
    def has_patterns(self) -> bool:
        """Whether each signal has gates of its own, which its file must carry."""
        return self.sparsity.per_signal or self.sparsity.method in ("one-shot", "iterative")

    @property
    def code_size(self) -> int:
        """The numbers in a signal's code, or 0 where a penalty or the count of weights decides that."""
        adaptation, sparsity = self.adaptation, self.sparsity
        shifts = self.network.width * self.network.depth
        if adaptation.latents:
            return adaptation.latents
        if sparsity.groups != "none" or not sparsity.biases:
            return 0
        return sparsity.budget or (0 if self.adapts_weights or sparsity.penalty else shifts)

    @property
    def block(self) -> int:
        """The side of the pixels that one coordinate gives. Only patches that start from moments can have several."""
        return math.gcd(self.network.block, self.signal.patch or 1) if self.method == "moments" else 1

    @property
    def block_points(self) -> int:
        """The pixels that one coordinate gives."""
        return int(self.block**self.signal.dimensions)

    @property
    def colour_pairs(self) -> int:
        """The cosines of a patch for which its code has two numbers of colour, or 0 if it keeps no colour apart."""
        signal, coding, size = self.signal, self.coding, self.code_size
        predicts = (
            coding.quantiser != "uniform" and size <= MOST_CONTEXT_CODES and coding.predictor_steps and signal.patch
        )
        if not (
            coding.colour_share
            and predicts
            and signal.channels == 3
            and signal.dimensions == 2
            and self.method == "moments"
        ):
            return 0
        pairs = max(min(round(size * coding.colour_share / 2), size // 3), -((signal.patch**2 - size) // 2))
        return pairs if 3 * pairs <= size else 0

    @property
    def ridge(self) -> float:
        """That of the linear method. A signal that picks its own gates has no basis to undo numbers that cancel."""
        return self.training.warm_start_ridge * (_RIDGE_WITH_PATTERNS if self.has_patterns else 1)

    # For programs from before methods had names. Our own code asks the method.
    starts_from_moments = property(lambda self: self.method == "moments")
    is_linearised = property(lambda self: self.method == "linear")
    has_free_codes = property(lambda self: self.method == "free-codes")
    is_preconditioned = property(lambda self: self.method in ("linear", "free-codes"))
    is_centred = property(lambda self: self.network.centred or self.method == "linear")

    def changed(self, **sections: dict[str, Any]) -> "Config":
        """A copy with some keys replaced: `config.changed(sparsity={"budget": 64})`.

        Unless it names a method, a method that followed from the other keys does so again.

        Args:
            sections: For each section that changes, its new keys.

        Raises:
            ConfigError: A key is unknown, out of range or in conflict with another.
        """
        tree = msgspec.to_builtins(self)
        if self.method == implied_method(self):
            tree["adaptation"]["method"] = "auto"
        return parse_config(tree | {name: tree.get(name, {}) | keys for name, keys in sections.items()})

    def conflicts(self) -> list[str]:
        """A message for each rule between keys that this configuration breaks."""
        signal, network, adaptation = self.signal, self.network, self.adaptation
        sparsity, training, coding = self.sparsity, self.training, self.coding
        shifts = network.width * network.depth
        parameters = shifts * (network.width + adaptation.latents)
        modulations, context = self.form.gates_shifts, coding.quantiser == "context"
        ungrouped = sparsity.groups == "none"
        allows_own_gates = modulations and not adaptation.latents and sparsity.method == "l0" and ungrouped
        prunes = sparsity.method not in ("l0", "none")
        allows_pruning = self.form.can_be_pruned and sparsity.budget and ungrouped and sparsity.biases
        lack = METHODS[self.method].lacks(self)
        allows_filter = context and signal.dimensions == 2 and signal.patch and signal.patch % 4 == 0
        rules = [
            (lack, f"adaptation.method = {self.method!r} needs {lack}"),
            (parameters > MOST_PARAMETERS, "the network is larger than 2^27 parameters"),
            (adaptation.latents and not modulations, "adaptation.latents needs form = 'modulations'"),
            (network.centred and not modulations, "network.centred needs form = 'modulations'"),
            (
                sparsity.per_signal and not allows_own_gates,
                "sparsity.per_signal needs method = 'l0' and ungrouped modulations without latents",
            ),
            (
                prunes and not allows_pruning,
                "pruning needs form = 'sparse', a budget, and every parameter gated on its own",
            ),
            (sparsity.budget and sparsity.penalty, "give sparsity.budget or sparsity.penalty, not both"),
            (sparsity.budget and sparsity.method == "none", "sparsity.budget needs gates, but method = 'none'"),
            (
                training.warm_start_steps and implied_method(self) == "descent",
                "a warm start needs form = 'modulations' and ungrouped gates",
            ),
            (
                signal.patch and (signal.dimensions > 3 or signal.points),
                "signal.patch needs up to three dimensions and no signal.points",
            ),
            (
                signal.patch_points > _MOST_PATCH_POINTS,
                f"signal.patch gives over {_MOST_PATCH_POINTS:,} points a patch",
            ),
            (
                context and self.has_patterns,
                "the context quantiser needs gates that all signals share",
            ),
            (
                coding.filter_steps and not allows_filter,
                "the filter needs the context quantiser, two dimensions and a patch size that is a multiple of 4",
            ),
            (any(low > high for low, high in signal.extent), "each range of signal.extent must rise"),
            (coding.step_range[0] >= coding.step_range[1], "coding.step_range must rise"),
            (signal.value_range and signal.value_range[0] >= signal.value_range[1], "signal.value_range must rise"),
        ]
        return [message for is_broken, message in rules if is_broken]


def parse_config(tree: Any) -> Config:
    try:
        config = msgspec.convert(tree, Config)
    except msgspec.ValidationError as error:
        raise ConfigError(str(error).replace("`$.", "`")) from None
    if conflicts := config.conflicts():
        raise ConfigError("; ".join(conflicts))
    training = replace(config.training, free_codes=config.training.free_codes or config.method == "free-codes")
    return replace(config, adaptation=replace(config.adaptation, method=config.method), training=training)
