"""Find where some images have values that vary, and that 32-bit floats can hold.

Residuals and null maps are made of 32-bit floats.
"""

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


class Variation:
    """A running account of each voxel or vertex, over some images."""

    def __init__(self, n_voxels: int) -> None:
        #: Where some image is NaN or infinite, and where some differs from the first.
        self.missing = np.zeros(n_voxels, bool)
        self.varies = np.zeros(n_voxels, bool)
        self._first: np.ndarray | None = None
        self._sizes = np.zeros(n_voxels, np.float32)
        self._largest = (0.0, "")  # The size, and the image that has it.

    def add(self, values: np.ndarray, name: str) -> None:
        """Take in an image's values, or refuse them if they are too large or too small."""
        if self._first is None:
            self._first = values
        missing = ~np.isfinite(values)
        self.missing |= missing
        self.varies |= values != self._first
        sizes = np.abs(values)
        sizes[missing] = 0
        largest = float(sizes.max(initial=0))
        check_magnitude(largest, name)
        np.maximum(self._sizes, sizes, out=self._sizes, casting="same_kind")
        self._largest = max(self._largest, (largest, name))

    def usable(self, has_data: np.ndarray, unit: str) -> tuple[np.ndarray, Summary]:
        """Mark where data vary, and are not as good as 0, as in a smoothing kernel's far tails."""
        varying = has_data & self.varies
        largest, name = self._largest
        limit = max(_FAINT * largest, _SMALLEST_VALUE)
        usable = varying & (self._sizes >= limit)
        n_faint = varying.sum() - usable.sum()
        if n_faint > usable.sum():
            raise InputError(
                f"{name} holds a value of the size {largest:.3g}, but most {unit} stay under "
                f"{limit:.3g} in every image. If it is a code for no data, replace it by NaN. If "
                "they are background, give a --mask without them."
            )
        note = f"{n_faint:,} {unit} are left out as background: no image passes {limit:.1g} there."
        return usable, {"notes": [note] if n_faint else []}
