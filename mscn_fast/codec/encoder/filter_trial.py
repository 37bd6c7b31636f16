"""The highest efforts try a picture out through the decoder's filter, and leave to it what it will mend."""

from mscn_fast.codec.codes import Codes
from mscn_fast.codec.model import Model
from mscn_fast.codec.precision import full_precision
from mscn_fast.codec.tiles import join_patches
from mscn_fast.signals import Task

_TRUST = 0.5  # the filter's change follows the rounding, so only about half of it will come again


def can_foresee(model: Model) -> bool:
    """It takes a filter, and codes that are quantised as the inner loop gives them."""
    return model.filter is not None and bool(model.config.colour_pairs)


def aimed_past_filter(model: Model, wanted: Codes, decoded: Codes) -> Codes:
    """The `wanted` codes, less some of what the filter adds to those that were `decoded` in a trial."""
    assert model.filter is not None and decoded.activity is not None and decoded.steps is not None
    (grids, rows, columns, _), patch, coords = wanted.numbers.shape, model.config.signal.patch, model.patch_coords
    with full_precision(model.device):
        pixels = join_patches(model.learner.outputs(model.space.unpack(decoded), coords), rows, columns, patch)
        change = model.filter.fused(pixels, decoded.steps, decoded.activity.to(pixels)) - pixels
        patches = change.reshape(grids, rows, patch, columns, patch, -1).transpose(2, 3).flatten(3, 4).flatten(0, 2)
        code = model.learner.fit(Task(coords, patches + model.config.network.offset)).code
    return wanted._replace(numbers=wanted.numbers - _TRUST * code.view_as(wanted.numbers).to(wanted.numbers))
