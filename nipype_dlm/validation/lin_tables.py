"""Tables 1 and 3 of Lin, Schwartzman and Davenport (2025)."""

from typing import NamedTuple

LIN_METHODS = ("mcdlm", "adlm", "rft")


class LinRow(NamedTuple):
    """Each has a value for each of ``LIN_METHODS``."""

    mean_ratios: tuple[float, float, float]
    rmses: tuple[float, float, float]


#: By rho, the correlation of adjacent voxels.
LIN_TABLES = {
    0.01: LinRow((0.98, 0.55, 2.05), (1.71e-4, 5.77e-3, 8.18e-3)),
    0.1: LinRow((0.96, 0.57, 1.98), (1.91e-4, 5.48e-3, 7.75e-3)),
    0.3: LinRow((0.99, 0.62, 1.82), (6.16e-5, 4.83e-3, 6.53e-3)),
    0.5: LinRow((1.01, 0.68, 1.62), (6.34e-5, 4.16e-3, 4.99e-3)),
    0.7: LinRow((1.01, 0.72, 1.36), (1.53e-4, 3.58e-3, 3.01e-3)),
    0.9: LinRow((0.99, 0.78, 1.10), (1.40e-4, 2.91e-3, 8.97e-4)),
    0.95: LinRow((0.99, 0.80, 1.05), (1.37e-4, 2.56e-3, 5.57e-4)),
    0.96: LinRow((0.98, 0.80, 1.03), (8.66e-5, 2.57e-3, 3.38e-4)),
    0.97: LinRow((0.97, 0.78, 0.99), (3.56e-4, 2.73e-3, 7.84e-5)),
    # The paper prints 0.10 for this 1.00.
    0.98: LinRow((0.97, 0.80, 1.00), (2.22e-4, 2.61e-3, 1.38e-4)),
    0.99: LinRow((0.96, 0.80, 0.98), (2.87e-4, 2.54e-3, 1.29e-4)),
}
