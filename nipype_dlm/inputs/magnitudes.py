"""Keep values within what 32-bit floats hold, since residuals and null maps are made of those."""

import numpy as np

from ..errors import InputError
from ..summary import Summary

LARGEST_VALUE = 1e36
_SMALLEST_VALUE = 1e-36
# Relative to the largest value. The squares of anything smaller would be rounded to 0.
_FAINT = 1e-15


def check_magnitude(largest: float, name: str) -> None:
    """Refuse an image by the largest size among its values."""
    if not (largest == 0 or 1000 * _SMALLEST_VALUE <= largest <= LARGEST_VALUE):
        raise InputError(
            f"{name} holds values of a size up to {largest:.3g}, and 32-bit numbers cannot carry "
            "those through the analysis. Rescale the images or, if that is a code for no data, "
            "replace it by NaN."
        )


class Magnitudes:
    """The largest size that each voxel or vertex has had, over some images."""

    def __init__(self, n_voxels: int) -> None:
        self._sizes = np.zeros(n_voxels, np.float32)
        self._largest = 0.0
        self._name_of_largest = ""

    def add(self, values: np.ndarray, name: str) -> None:
        sizes = np.abs(values)
        largest = float(sizes.max(initial=0))
        if not np.isfinite(largest):
            sizes[~np.isfinite(sizes)] = 0
            largest = float(sizes.max())
        check_magnitude(largest, name)
        np.maximum(self._sizes, sizes, out=self._sizes, casting="same_kind")
        if largest > self._largest:
            self._largest, self._name_of_largest = largest, name

    def find_faint(self, has_data: np.ndarray, unit: str) -> tuple[np.ndarray, Summary]:
        """Mark where all the images are as good as 0, as in the far tails of a smoothing kernel."""
        limit = max(_FAINT * self._largest, _SMALLEST_VALUE)
        is_faint = has_data & (self._sizes < limit)
        if not (n_faint := int(is_faint.sum())):
            return is_faint, {}
        if n_faint > has_data.sum() / 2:
            raise InputError(
                f"{self._name_of_largest} holds a value of the size {self._largest:.3g}, but most "
                f"{unit} stay under {limit:.3g} in every image. If it is a code for no data, "
                "replace it by NaN. If they are background, give a --mask without them."
            )
        note = f"{n_faint:,} {unit} are left out as background: no image passes {limit:.1g} there."
        return is_faint, {"notes": [note]}
