"""What a variable's stored numbers mean: which are missing, and how the others are packed. As netCDF4 reads them."""

from typing import Any

import numpy as np

from mscn_fast.bounded.layout import Array
from mscn_fast.bounded.ratios import Relative
from mscn_fast.netcdf.schema import Variable

_DEFAULT_FILLS = {
    "i1": -127,
    "u1": 255,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def is_numeric(variable: Variable) -> bool:
    return variable.dtype.kind in "iuf"


class Numbers:
    """A numeric variable's conventions. Methods take arrays of `dtype`: the stored ones, viewed as that."""

    def __init__(self, variable: Variable) -> None:
        self._variable, stored = variable, variable.dtype
        is_unsigned = stored.kind == "i" and variable.text("_Unsigned") in ("true", "True")
        self.dtype = np.dtype(f"u{stored.itemsize}") if is_unsigned else stored
        fills = self._attribute("_FillValue")
        default = np.array([_DEFAULT_FILLS[stored.str[1:]]] * (not len(fills)), stored).view(self.dtype)
        masks_default = stored.itemsize > 1 and not variable.is_from_memory
        fills = np.concatenate([fills, default[:masks_default]])
        self.masked = np.concatenate([fills, self._attribute("missing_value")])
        valid = self._attribute("valid_range")
        self._low, self._high = (
            (valid[:1], valid[1:])
            if len(valid) == 2
            else (self._attribute(f"valid_{end}")[:1] for end in ("min", "max"))
        )
        if variable.is_from_memory:
            self._low = self._high = valid[:0]
        # Other readers also mask the default fill of bytes, and with a value that is only near one of this type.
        self.markers = [
            *self.masked,
            *default[: not masks_default],
            *self._attribute("missing_value", is_exact=False),
        ]
        scale, offset = (self._number(name) for name in ("scale_factor", "add_offset"))
        self.is_packed = scale is not None or offset is not None
        self.scale, self.offset = float(scale or 1), float(offset or 0)
        factors = [each for each in (scale, offset) if each is not None]
        self.unpacked_dtype = np.result_type(self.dtype, np.float32, *factors)
        # xarray unpacks in the factors' own type, even where the stored numbers need more.
        is_double = all(each.dtype == np.float64 for each in factors)
        self._readers_rounding = float(np.finfo(self.unpacked_dtype if is_double else np.float32).eps)

    def _number(self, name: str) -> Any:
        value = self._variable.get(name)
        return value if isinstance(value, np.number) and np.isfinite(value) else None

    def _attribute(self, name: str, is_exact: bool = True) -> Array:
        given = np.ravel(self._variable.get(name, ""))
        if given.dtype.kind not in "iuf":
            return np.empty(0, self.dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            cast = given.astype(self._variable.dtype)
        is_usable = np.array_equal(cast, given, equal_nan=True) or not is_exact
        return cast.view(self.dtype)[: None if is_usable else 0]

    @property
    def is_real(self) -> bool:
        """Whether it stands for floating-point values."""
        return self.is_packed or self.dtype.kind == "f"

    @property
    def zero(self) -> float:
        """The stored number that stands for 0, or is the nearest to it."""
        exact = -self.offset / self.scale
        return exact if self.dtype.kind == "f" else float(np.rint(exact))

    def is_missing(self, stored: Array) -> Array:
        found = np.asarray(stored != stored)
        for test, limits in ((np.equal, self.masked), (np.less, self._low), (np.greater, self._high)):
            for limit in limits:
                found |= test(stored, limit)
        return found

    def is_marked(self, stored: Array) -> Array:
        """Missing to any reader."""
        found = self.is_missing(stored)
        for marker in self.markers[len(self.masked) :]:
            found |= stored == marker
        return found

    def unpacked(self, stored: Array) -> Array:
        """Floats in the variable's units, with NaN where missing."""
        values = stored.astype(self.unpacked_dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            values = values * self.scale + self.offset if self.is_packed else values
        return np.where(self.is_missing(stored), np.nan, values)

    def packed(self, values: Array, ends: Array) -> Array:
        """The nearest stored numbers between the `ends` that no reader takes for missing."""
        stored = np.clip(
            (np.nan_to_num(values).astype(float) - self.offset) / self.scale, float(ends[0]), float(ends[1])
        )
        stored = (stored if self.dtype.kind == "f" else np.rint(stored)).astype(self.dtype)
        for marker in sorted(each for each in self.markers if ends[0] < each < ends[1]):
            stored[stored == marker] = np.nextafter(marker, ends[1]) if self.dtype.kind == "f" else marker + 1
        return stored

    def stored_bound(self, largest: float, max_error: float) -> float:
        """The error of stored numbers up to this size that keeps unpacked ones within `max_error` for any reader."""
        if not self.is_packed:
            return max_error
        return max(0.0, (max_error - self._margin(largest)) / abs(self.scale))

    def _margin(self, largest: float) -> float:
        """Converting, scaling and adding each round both the original and the decoded value."""
        return 3 * self._readers_rounding * (largest * abs(self.scale) + abs(self.offset))

    def relative(self, largest: float) -> Relative:
        """For a relative bound on what stored numbers up to this size unpack to."""
        return Relative(-self.offset / self.scale + 0.0, self._margin(largest) / abs(self.scale) * self.is_packed)
