"""The laws of peak heights, as they are applied to the peaks of one map."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..domains.neighborhoods import connectivity_offsets
from ..doubts import Doubt
from ..errors import InputError
from ..heights.gaussian_laws import adlm, continuous_rft, lookup
from ..heights.law import PeakHeightLaw
from ..heights.mcdlm import PeakTails, tails_by_pattern
from ..heights.sampler import ThresholdSampler
from ..model.statistic import Statistic
from ..noise.covariance import NeighborhoodCovariance
from ..noise.noise_model import NoiseModel
from ..options import INTERIOR_ONLY, Options
from ..summary import Summary

# With fewer degrees of freedom, a Gaussianized t map is noticeably not a Gaussian field.
_FEW_DF = 100
# The largest ratio of two axes' sqrt(1 - rho) that counts as isotropic.
_ANISOTROPY = 1.15


@dataclass(frozen=True, eq=False)
class Peaks:
    """Some peaks of one map, as a distribution of heights needs them.

    Attributes
    ----------
    heights : ndarray of shape (n_peaks,)
        On the statistic's scale. Minima are mirrored.
    voxels : ndarray of int, shape (n_peaks,)
        Their numbers in the domain.
    patterns : ndarray of int, shape (n_peaks,)
        Bit j says that the peak is judged as having neighbour j.
    connectivity, statistic, noise
        Those of the map.
    """

    heights: np.ndarray
    voxels: np.ndarray
    patterns: np.ndarray
    connectivity: int
    statistic: Statistic
    noise: NoiseModel

    @property
    def covariance(self) -> NeighborhoodCovariance:
        """The pooled covariance, for the laws that assume its shape."""
        return self.noise.on_lattice

    @property
    def offsets(self) -> np.ndarray:
        """The neighbours' offsets on the lattice, of shape (n_slots, ndim)."""
        return connectivity_offsets(self.connectivity, self.covariance.ndim)


def peak_tails(method: str, peaks: Peaks, options: Options) -> PeakTails:
    """Compute each peak's log P(height > u | peak) by one method.

    Parameters
    ----------
    method
        ``mcdlm``; or ``mcdlm-z``, ``adlm``, ``rft`` or ``lookup``, which Gaussianize the heights.
    peaks
        The peaks to judge.
    options
        Those read are ``height_threshold``, ``seed``, ``rtol`` and ``kappa``.

    Returns
    -------
    PeakTails
        Arrays of shape (n_peaks,). A closed form has no error.
    """
    above = -np.inf if options.height_threshold is None else options.height_threshold
    if method != "mcdlm":
        above = float(peaks.statistic.to_z(above))
        peaks = replace(peaks, heights=peaks.statistic.to_z(peaks.heights), statistic=Statistic())
    if method not in _CLOSED_FORMS:
        return _mcdlm_tails(peaks, above, options.seed, options.rtol)
    log_p = np.zeros(len(peaks.heights))
    for law, members in _CLOSED_FORMS[method](peaks, options):
        # Given a peak higher than `above`, p = sf(height) / sf(above).
        log_p[members] = law.logsf(peaks.heights[members]) - law.logsf(above)
    return PeakTails(log_p, np.zeros(len(log_p)))


def _mcdlm_tails(peaks: Peaks, above: float, seed: int, rtol: float) -> PeakTails:
    """Each peak's log p-value by its own neighbours and class of noise."""
    found = PeakTails(np.zeros(len(peaks.voxels)), np.zeros(len(peaks.voxels)))
    for noise_class in peaks.noise.classes_among(peaks.voxels, peaks.connectivity):
        own = noise_class.members
        patterns = peaks.patterns[own]
        rounds = ThresholdSampler(noise_class.vicinity, peaks.statistic, patterns).rounds(seed)
        tails = tails_by_pattern(
            rounds, peaks.statistic, patterns, peaks.heights[own], above=above, rtol=rtol
        )
        found.log_p[own] = tails.log_p
        found.relative_se[own] = tails.relative_se
    return found


def plain_misfit(method: str, statistic: Statistic, offsets: np.ndarray) -> str | None:
    """Say why a method does not apply to a statistic and these neighbours, whatever the data.

    Parameters
    ----------
    method, statistic
        The method's name, and the map's kind.
    offsets : ndarray of int, shape (n_slots, ndim)
        The neighbours that a peak must top.

    Returns
    -------
    str or None
        A sentence, or None if it applies.
    """
    if method not in ("mcdlm", "flips") and statistic.kind == "F":
        return f"{method} assumes a Gaussian field, which a Gaussianized F map is not."
    if method == "adlm" and len(offsets) > 2 * offsets.shape[1]:
        return (
            "adlm is valid for partial connectivity only (--connectivity 6). With more neighbours "
            "its p-values are too small."
        )
    return None


def doubt_method(reason: str | None) -> Summary:
    """Turn the ``reason`` why a method does not apply, if there is one, into a doubt."""
    return Doubt.METHOD_MISFIT.raised(f"{reason} Leave out --method.") if reason else {}


def misfit(method: str, peaks: Peaks) -> str | None:
    """Say in a sentence why a method does not apply to these peaks; None if it does."""
    if method == "mcdlm":
        return None
    reason = plain_misfit(method, peaks.statistic, peaks.offsets)
    if method == "lookup" and not reason:
        try:
            _lookup_law(peaks)
        except InputError as error:
            return str(error)
        roughness = np.sqrt(1 - peaks.covariance.rho)
        if roughness.max() > _ANISOTROPY * roughness.min():
            return "lookup assumes the same smoothness along every axis, which these data lack."
    return reason


def caveats(method: str, peaks: Peaks) -> list[str]:
    """List, as warnings, what a reader should know of these peaks' p-values by this method."""
    found = []
    if method != "mcdlm" and peaks.statistic.kind == "t" and peaks.statistic.df[0] < _FEW_DF:
        found.append(
            f"{method} Gaussianizes the t map, which with {peaks.statistic.df[0]:g} degrees of "
            "freedom tends to make p-values too small. The default, mcdlm, is exact."
        )
    if method in _CLOSED_FORMS:
        assumption = f"{method} assumes a shape for the noise correlation instead of estimating it"
        if method in INTERIOR_ONLY:
            assumption += ", and judges edge peaks as interior ones"
        found.append(f"{assumption}.")
        if peaks.covariance.classes:
            found.append(f"{method} cannot use a local covariance: only p_fwe does. Use mcdlm.")
    return found


#: A law, and which of the peaks it judges.
_AppliedLaw = tuple[PeakHeightLaw, np.ndarray | slice]
_EVERY_PEAK = slice(None)


def _adlm_laws(peaks: Peaks, options: Options) -> list[_AppliedLaw]:
    """One law for each way of having 0, 1 or 2 neighbours along the axes."""
    steps = np.abs(peaks.offsets)
    is_on_an_axis = steps.sum(axis=1) == 1
    is_present = (peaks.patterns[:, None] >> np.arange(len(steps))) & 1
    counts = is_present[:, is_on_an_axis] @ steps[is_on_an_axis]
    rho = np.maximum(peaks.covariance.rho, 0)
    return [
        (adlm(rho, per_axis), (counts == per_axis).all(axis=1))
        for per_axis in np.unique(counts, axis=0)
    ]


def _rft_laws(peaks: Peaks, options: Options) -> list[_AppliedLaw]:
    return [(continuous_rft(peaks.covariance.ndim, options.kappa), _EVERY_PEAK)]


def _lookup_laws(peaks: Peaks, options: Options) -> list[_AppliedLaw]:
    return [(_lookup_law(peaks), _EVERY_PEAK)]


def _lookup_law(peaks: Peaks) -> PeakHeightLaw:
    # The axes are averaged on the scale sqrt(1 - rho), as in Worsley (2005), section 2.3.
    mean_roughness = np.sqrt(1 - peaks.covariance.rho).mean()
    # Rounding keeps a rho at the very end of the table inside it.
    rho = round(float(1 - mean_roughness**2), 12)
    return lookup(rho, peaks.covariance.ndim, peaks.offsets)


_CLOSED_FORMS: dict[str, Callable[[Peaks, Options], list[_AppliedLaw]]] = {
    "adlm": _adlm_laws,
    "rft": _rft_laws,
    "lookup": _lookup_laws,
}
