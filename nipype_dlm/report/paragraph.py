"""A methods paragraph, written from the options that were really used."""

from collections.abc import Iterator

from ..io.outcome import Outcome, reportable
from ..model.statistic import Statistic
from ..options import INTERIOR_ONLY, Options
from ..summary import Summary

_REFERENCES = {
    "Benjamini and Hochberg, 1995": (
        "Benjamini Y, Hochberg Y (1995). Controlling the false discovery "
        "rate: a practical and powerful approach to multiple testing. J R Stat Soc B 57:289-300."
    ),
    "Cheng and Schwartzman, 2015": "Cheng D, Schwartzman A (2015). On the explicit height "
    "distribution and expected number of local maxima of isotropic Gaussian random fields. "
    "arXiv:1503.01328.",
    "Lin et al., 2025": "Lin T, Schwartzman A, Davenport S (2025). Peak inference for Gaussian "
    "random fields on a lattice. Preprint.",
    "Ostwald et al.": "Ostwald D, Schneider S, Bruckner R, Horvath L. Random field theory-based "
    "p-values: a review of the SPM implementation. Preprint.",
    "Worsley, 2005": (
        "Worsley KJ (2005). An improved theoretical P value for SPMs based on discrete "
        "local maxima. NeuroImage 28:1056-1062."
    ),
}
_MASKS = {
    "auto": "the voxels with data in every image",
    "gm": "the MNI152 grey-matter template",
    "brain": "the MNI152 brain template",
}
_LAWS = {
    "mcdlm": (
        "the Monte Carlo distribution of discrete local maxima (Lin et al., 2025) for a {kind} "
        "field"
    ),
    "mcdlm-z": (
        "the Monte Carlo distribution of discrete local maxima of a Gaussian field (Lin et al., "
        "2025)"
    ),
    "adlm": (
        "the analytical distribution of discrete local maxima (Worsley, 2005; Lin et al., 2025)"
    ),
    "lookup": (
        "the tabulated distribution of discrete local maxima of an isotropic Gaussian field (Lin "
        "et al., 2025)"
    ),
    "rft": (
        "the distribution of local maxima of a continuous Gaussian field (Cheng and Schwartzman, "
        "2015), with kappa = {kappa:g}"
    ),
}
_BOUNDARIES = {
    "exact": "Peaks on the mask's edge were judged by the distribution for their own neighbours.",
    "interior": "Peaks on the mask's edge were judged as if they had all their neighbours.",
    "exclude": "Peaks on the mask's edge were not tested.",
}


def methods_text(result: Outcome) -> str:
    """The methods paragraph of a result, for a paper. :func:`references` lists what it cites."""
    result = reportable(result)
    summary, options = result.summary, result.settings
    parts = (
        _model(summary, options),
        _noise(summary),
        _peaks(result),
        _corrections(result),
    )
    software = (
        f"The analysis used nipype_dlm {summary['versions']['nipype_dlm']} with seed "
        f"{options.seed}."
    )
    return " ".join([*(sentence for part in parts for sentence in part), software])


def references(text: str) -> list[str]:
    """The works that a text cites."""
    return [reference for citation, reference in _REFERENCES.items() if citation in text]


def describe_statistic(summary: Summary) -> str:
    statistic = summary["statistic"]
    degrees = " and ".join(f"{value:g}" for value in statistic["df"])
    return f"{statistic['kind']} statistic" + (
        f" with {degrees} degrees of freedom" if degrees else ""
    )


def _model(summary: Summary, options: Options) -> Iterator[str]:
    model, mask = summary.get("model", {}), summary["mask"]
    if options.smooth:
        yield (
            "Each image was smoothed, within its own data, by a Gaussian kernel of "
            f"{options.smooth:g} mm FWHM."
        )
    if widths := model.get("smoothing_fwhm"):
        yield f"Each image was smoothed by nilearn (smoothing_fwhm = {widths})."
    if options.null_value:
        yield f"We subtracted {options.null_value:g} from each image, to test against it."
    if dropped := model.get("dropped"):
        yield f"We left out {len(dropped)} images that lacked a value of a modelled variable."
    if "participants" in model:
        yield (
            f"We reduced {summary['inputs']['n_images']} contrast images to one value for each of "
            f"{len(model['participants'])} participants, and tested the contrast "
            f"{summary['contrast']['description']} on those by ordinary least squares "
            f"({describe_statistic(summary)})."
        )
    elif "columns" not in model:
        recovered = ", recovered from its z values," * summary.get("given_as_z", False)
        yield (
            f"We analysed a map of the {describe_statistic(summary)}{recovered} from a previously "
            "fitted model."
        )
    elif model["columns"] == ["intercept"]:
        yield (
            f"We tested the mean of {summary['inputs']['n_images']} contrast images at each voxel "
            f"({describe_statistic(summary)})."
        )
    else:
        terms = model["formula"] or ", ".join(model["columns"][:8]) + " and others" * (
            len(model["columns"]) > 8
        )
        yield (
            f"We fitted a linear model ({terms}) to {summary['inputs']['n_images']} contrast "
            "images by ordinary least squares, and tested the contrast "
            f"{summary['contrast']['description']} ({describe_statistic(summary)})."
        )
    yield (
        f"The search region held {mask['n_voxels']:,} voxels "
        f"({_MASKS.get(mask['source'], 'a supplied mask')})."
    )


def _noise(summary: Summary) -> Iterator[str]:
    covariance, inputs = summary["covariance"], summary.get("inputs", {})
    rho = ", ".join(f"{value:.3f}" for value in covariance["rho"])
    if "fwhm_mm" in inputs:
        how = (
            f"assumed from a Gaussian kernel of {', '.join(f'{w:g}' for w in inputs['fwhm_mm'])} "
            "mm FWHM"
        )
    elif summary.get("covariance_given") or covariance["info"].get("source") != "residuals":
        how = "supplied from outside this analysis"
    else:
        assumed = "isotropy" if covariance["info"]["isotropic"] else "stationarity"
        if "classes" in covariance:
            assumed += f" within each of {len(covariance['classes'])} classes of local roughness"
        how = (
            f"estimated from the standardized residuals, assuming {assumed}, and corrected for bias"
        )
    yield f"The noise correlation between neighbouring voxels was {how} (adjacent voxels: {rho})."


def _peaks(result: Outcome) -> Iterator[str]:
    summary, options = result.summary, result.settings
    method, kind, ndim = options.method, summary["statistic"]["kind"], result.covariance.ndim
    n = {3: options.connectivity, 2: 4 if options.connectivity == 6 else 8, 1: 2}[ndim]
    direction = "higher or lower" if "sign" in result.peaks else "higher"
    yield (
        f"Peaks were voxels {direction} than all of their {n} neighbours that lay in the search "
        "region."
    )
    law = _LAWS[method].format(kind="Gaussian" if kind == "z" else kind, kappa=options.kappa)
    law = law.replace("a F field", "an F field")
    converted = ", after conversion to z," if method != "mcdlm" and kind != "z" else ""
    error = _precision(result) if method.startswith("mcdlm") else ""
    yield f"Each peak's height{converted} was given a p-value from {law}{error}."
    if result.covariance.classes and not method.startswith("mcdlm"):
        yield "The classes of roughness served the family-wise p-values only."
    if options.boundary == "exclude" or method not in INTERIOR_ONLY:
        yield _BOUNDARIES[options.boundary]
    if (above := result.height_threshold) is not None:
        yield (
            f"Only peaks beyond {_height(summary, above, '.4g')} were tested, with p-values "
            "conditional on that."
        )


def _precision(result: Outcome) -> str:
    errors = result.peaks["p_peak_se"] / result.peaks["p_peak"]
    worst = max(result.settings.rtol, errors.to_numpy(float).max(initial=0))
    return f", computed to a relative standard error of {100 * worst:.2g}%"


def _height(summary: Summary, value: float, form: str) -> str:
    statistic = Statistic.from_df(summary["statistic"]["df"])
    text = f"{statistic.kind} = {value:{form}}"
    return (
        f"z = {statistic.to_z(value):{form}}, that is {text},"
        if summary.get("given_as_z")
        else text
    )


def _corrections(result: Outcome) -> Iterator[str]:
    summary, options = result.summary, result.settings
    yield (
        f"The false discovery rate over the {summary['counts']['n_peaks']:,} peaks was controlled "
        f"at {options.alpha:g} (Benjamini and Hochberg, 1995)."
    )
    if "n_significant_fwe" in summary["counts"]:
        yield (
            "Family-wise p-values are the expected number of null peaks at least as high "
            "(Worsley, 2005)."
        )
    if clusters := summary.get("clusters"):
        signs, tails = (" of either sign", " per tail") if "sign" in result.peaks else ("", "")
        n = {3: 18, 2: 8, 1: 2}[result.covariance.ndim]
        yield (
            f"Clusters{signs} were formed at {_height(summary, clusters['height'], '.2f')} with "
            f"p = {clusters['height_p_voxel']:.2g}{tails}, {n}-connectivity and an extent "
            f"threshold of {clusters['extent_voxels']} voxels, and assessed by random field theory "
            "as in SPM (Ostwald et al.)."
        )
