"""Compute the look-up table that ships with the package, for the method ``lookup``."""

import json

import numpy as np
from numpy.polynomial import chebyshev

from nipype_dlm.heights.gaussian_laws import FLOOR, HEIGHTS, ROUGH, SMOOTH
from nipype_dlm.heights.mcdlm import mcdlm
from nipype_dlm.noise.covariance import NeighborhoodCovariance

_FORMAT_VERSION = 1
_N_RHO = 24
_DEGREE = 8
# In 1D, full and partial connectivity are the same.
_TABULATED = ((1, "full"), (2, "full"), (2, "partial"), (3, "full"), (3, "partial"))


def build_table(rtol: float) -> str:
    """Compute the table by MCDLM, and return the text of its file."""
    positions = chebyshev.chebpts2(_N_RHO)
    rhos = 1 - np.exp(ROUGH + (positions + 1) / 2 * (SMOOTH - ROUGH))
    content: dict[str, object] = {"format_version": _FORMAT_VERSION, "rtol": rtol}
    for ndim, name in _TABULATED:
        rows = []
        for seed, rho in enumerate(rhos):
            cov = NeighborhoodCovariance.from_rho(rho, ndim)
            law = mcdlm(cov, neighborhood=name, seed=seed, rtol=rtol)
            profile = law.peak_probability(HEIGHTS) / law.peak_rate
            rows.append(np.log([law.peak_rate, *(profile + FLOOR)]))
        coefficients = chebyshev.chebfit(positions, rows, _DEGREE)
        content[f"{ndim}D {name}"] = coefficients.round(5).tolist()
    return json.dumps(content, separators=(",", ":")) + "\n"
