"""A methods paragraph, written from the options that were really used."""

from collections.abc import Iterator, Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..doubts import DOUBTS
from ..model.statistic import Statistic
from ..options import INTERIOR_ONLY, Options
from ..outputs.result import ContrastResult, reportable, shufflings_of
from ..outputs.short_paths import distinguishing_tails
from ..summary import CovarianceRecord, Summary
from ..utils.atlas_names import NAMED_ATLASES, named_atlas

_REFERENCES = {
    "Bell and McCaffrey, 2002": "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors "
    "for linear regression with multi-stage samples. Survey Methodology 28:169-181.",
    "Benjamini and Hochberg, 1995": (
        "Benjamini Y, Hochberg Y (1995). Controlling the false discovery "
        "rate: a practical and powerful approach to multiple testing. J R Stat Soc B 57:289-300."
    ),
    "Cheng and Schwartzman, 2015": "Cheng D, Schwartzman A (2015). On the explicit height "
    "distribution and expected number of local maxima of isotropic Gaussian random fields. "
    "arXiv:1503.01328.",
    "Davenport and Nichols (2020)": "Davenport S, Nichols TE (2020). Selective peak inference: "
    "unbiased estimation of raw and standardized effect size at local maxima. NeuroImage "
    "209:116375.",
    "Freedman and Lane, 1983": "Freedman D, Lane D (1983). A nonstochastic interpretation of "
    "reported significance levels. J Bus Econ Stat 1:292-298.",
    "Katsevich et al., 2023": "Katsevich E, Sabatti C, Bogomolov M (2023). Filtering the rejection "
    "set while preserving false discovery rate control. J Am Stat Assoc 118:165-176.",
    "Lancaster et al., 2007": "Lancaster JL, Tordesillas-Gutiérrez D, Martinez M, et al. (2007). "
    "Bias between MNI and Talairach coordinates analyzed using the ICBM-152 brain template. Hum "
    "Brain Mapp 28:1194-1205.",
    "Lin et al., 2025": "Lin T, Schwartzman A, Davenport S (2025). Peak inference for Gaussian "
    "random fields on a lattice. arXiv:2501.13239.",
    "Nichols and Holmes, 2002": "Nichols TE, Holmes AP (2002). Nonparametric permutation tests for "
    "functional neuroimaging: a primer with examples. Hum Brain Mapp 15:1-25.",
    "Ostwald et al., 2018": "Ostwald D, Schneider S, Bruckner R, Horvath L (2018). Random field "
    "theory-based p-values: a review of the SPM implementation. arXiv:1808.04075.",
    "Worsley, 2005": (
        "Worsley KJ (2005). An improved theoretical P value for SPMs based on discrete "
        "local maxima. NeuroImage 28:1056-1062."
    ),
    **{atlas.citation: atlas.reference for atlas in NAMED_ATLASES},
}
_MASKS = {
    "auto": "the {elements} with data in every image",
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
_MOST_COLUMNS_NAMED = 8


class Elements(NamedTuple):
    """How many vertices and voxels a result has, and what to call them."""

    n_vertices: int
    n_voxels: int
    one: str
    many: str

    @property
    def counted(self) -> str:
        counts = {"vertices": self.n_vertices, "voxels": self.n_voxels}
        return " and ".join(f"{count:,} {name}" for name, count in counts.items() if count)


def elements_in_words(result: ContrastResult) -> Elements:
    n_vertices = int(result.surface.is_vertex.sum()) if result.surface else 0
    n_voxels = result.summary["mask"]["n_voxels"] - n_vertices
    if not n_vertices:
        return Elements(0, n_voxels, "voxel", "voxels")
    if not n_voxels:
        return Elements(n_vertices, 0, "vertex", "vertices")
    return Elements(n_vertices, n_voxels, "vertex or voxel", "vertices and voxels")


def methods_text(result: ContrastResult | Mapping[str, ContrastResult]) -> str:
    """Write the methods paragraph of a result, for a paper.

    Returns
    -------
    str
        One paragraph of plain text. The report lists the works that it cites.

    Raises
    ------
    InputError
        If ``result`` holds several contrasts.
    """
    result = reportable(result)
    summary = result.summary
    options = result.settings
    version = summary["versions"]["nipype_dlm"]
    elements = elements_in_words(result)
    sentences = [
        *source_sentences(summary),
        *_sample(summary),
        *_preparation(summary, options, elements),
        _model(result, elements),
        _search_region(summary, elements),
        *_smoothed_variance(result),
        *(_noise(summary, elements) if _has_law(summary) else []),
        *_peaks(result),
        *_corrections(result),
        *_effects(summary),
        *region_sentences(summary, elements),
        *_accepted(summary),
        f"The analysis used nipype_dlm {version} with seed {options.seed}.",
    ]
    return " ".join(sentences)


def _accepted(summary: Summary) -> Iterator[str]:
    for name in summary.get("accepted", []):
        sign = f"that {DOUBTS[name].sign}" if name in DOUBTS else "a doubt"
        yield f"The software's checks found {sign}; we accepted this (--accept {name})."


def references(text: str) -> list[str]:
    """Return the works that a text cites."""
    return sorted(reference for citation, reference in _REFERENCES.items() if citation in text)


def describe_statistic(summary: Summary) -> str:
    statistic = summary["statistic"]
    if width := statistic.get("variance_fwhm_mm"):
        return f"{statistic['kind']} statistic, with the variance smoothed by {width:g} mm"
    degrees = " and ".join(f"{value:g}" for value in statistic["df"])
    name = f"{statistic['kind']} statistic"
    return f"{name} with {degrees} degrees of freedom" if degrees else name


def _sample(summary: Summary) -> Iterator[str]:
    if sample := summary.get("sample"):
        units = "blocks" if "blocks" in sample else "people"
        if sample["description"].endswith("families"):
            units = "families"
        yield f"We analysed {sample['description']}, and took the {units} to be independent."
    if sets := summary.get("independence_check", {}).get("joined"):
        yield (
            f"We joined {sum(map(len, sets))} images into {len(sets)} of those, since the fine "
            "grain of their noise was alike or the design's table marked them as related."
        )


def _preparation(summary: Summary, options: Options, elements: Elements) -> Iterator[str]:
    model = summary.get("model", {})
    if options.smooth and "structures" in summary:
        ways = {
            "along the surface": elements.n_vertices,
            "within each structure": elements.n_voxels,
        }
        where = " and ".join(way for way, count in ways.items() if count)
        yield (
            f"Each image was smoothed {where}, within its own data, by a Gaussian kernel of "
            f"{options.smooth:g} mm FWHM."
        )
    elif options.smooth:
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


def _model(result: ContrastResult, elements: Elements) -> str:
    summary = result.summary
    model = summary.get("model", {})
    statistic = describe_statistic(summary)
    n_images = len(images_in_model(result))
    if "participants" in model:
        return (
            f"We reduced {n_images} contrast images to one value for each of "
            f"{len(model['participants'])} participants, and tested the contrast "
            f"{summary['contrast']['description']} on those by {estimator(summary)} "
            f"({statistic})."
        )
    if "columns" not in model:
        recovered = ", recovered from its z values," if summary.get("given_as_z") else ""
        return f"We analysed a map of the {statistic}{recovered} from a previously fitted model."
    if model["columns"] in (["intercept"], ["Intercept"]) and "source" not in summary:
        where = f"at each {elements.one}"
        return f"We tested the mean of {n_images} contrast images {where} ({statistic})."
    terms = model["formula"] or _some_of(_model_columns(result))
    return (
        f"We fitted a linear model ({terms}) to {n_images} contrast images by "
        f"{estimator(summary)}, and tested the contrast {summary['contrast']['description']} "
        f"({statistic})."
    )


def images_in_model(result: ContrastResult) -> list[int]:
    """Number the images of this contrast's model. Each cope of a .gfeat has a model of its own."""
    if (block := _model_block(result)) is None:
        return list(range(result.summary.get("inputs", {}).get("n_images", 0)))
    return np.flatnonzero(block[0]).tolist()


def _model_columns(result: ContrastResult) -> list[str]:
    columns = result.summary["model"]["columns"]
    block = _model_block(result)
    return columns if block is None else list(compress(columns, block[1]))


def _model_block(result: ContrastResult) -> tuple[np.ndarray, np.ndarray] | None:
    """Mark the design's rows and columns that go with the images which a .gfeat's contrast uses."""
    summary = result.summary
    used = summary.get("subjects", {}).get("rows")
    is_from_feat = summary.get("source", {}).get("program") == "FSL"
    if not is_from_feat or result.design is None or used is None:
        return None
    is_filled = result.design.iloc[:, -len(summary["model"]["columns"]) :].to_numpy(float) != 0
    columns = is_filled[used].any(axis=0)
    rows = is_filled[:, columns].any(axis=1)
    rows[used] = True
    return rows, columns


def _some_of(columns: list[str]) -> str:
    named = ", ".join(columns[:_MOST_COLUMNS_NAMED])
    return f"{named} and others" if len(columns) > _MOST_COLUMNS_NAMED else named


def _search_region(summary: Summary, elements: Elements) -> str:
    mask = summary["mask"]
    source = _MASKS.get(mask["source"], "a supplied mask").format(elements=elements.many)
    if summary.get("source", {}).get("mask_taken"):
        source = "the mask of the original analysis"
    return f"The search region held {elements.counted} ({source})."


def _smoothed_variance(result: ContrastResult) -> Iterator[str]:
    statistic = result.statistic
    if statistic.is_pseudo:
        where = "that region and within each structure" if result.surface else "that region"
        yield (
            f"For the {statistic.name} (Nichols and Holmes, 2002), the residual variance of the "
            f"data and of every null map was smoothed within {where}, by a Gaussian kernel of "
            f"{statistic.variance_fwhm:g} mm FWHM."
        )


def _has_law(summary: Summary) -> bool:
    """Tell whether a distribution of heights had a part in the p-values."""
    return "flips" not in summary or summary["flips"].get("calibrated", False)


def _noise(summary: Summary, elements: Elements) -> Iterator[str]:
    covariance = summary["covariance"]
    if elements.n_vertices:
        yield _ring_noise(summary)
    if elements.n_voxels:
        yield _voxel_noise(summary, covariance.get("voxels", covariance))


def _ring_noise(summary: Summary) -> str:
    covariance = summary["covariance"]
    if summary.get("covariance_given"):
        how = "supplied from outside this analysis"
    else:
        how = (
            "estimated from the standardized residuals, averaged over the ring's rotations and "
            "reflections within classes of vertices by number of neighbours and local roughness "
            f"({len(covariance['rings'])} in all), and corrected for bias"
        )
    return (
        f"The noise correlation of a vertex and its ring of neighbours was {how} (adjacent "
        f"vertices: {covariance['rho'][0]:.3f} on average)."
    )


def _voxel_noise(summary: Summary, covariance: CovarianceRecord) -> str:
    inputs = summary.get("inputs", {})
    rho = ", ".join(f"{value:.3f}" for value in covariance["rho"])
    if "fwhm_mm" in inputs:
        widths = ", ".join(f"{width:g}" for width in inputs["fwhm_mm"])
        how = f"assumed from a Gaussian kernel of {widths} mm FWHM"
    elif summary.get("covariance_given") or covariance["info"].get("source") != "residuals":
        how = "supplied from outside this analysis"
    else:
        assumed = "isotropy" if covariance["info"]["isotropic"] else "stationarity"
        if "classes" in covariance:
            assumed += f" within each of {len(covariance['classes'])} classes of local roughness"
        elif summary.get("flips", {}).get("local_roughness") and "structures" not in summary:
            assumed += " within classes of local roughness"
        how = (
            f"estimated from the standardized residuals, assuming {assumed}, and corrected for bias"
        )
    return f"The noise correlation between neighbouring voxels was {how} (adjacent voxels: {rho})."


def _n_neighbours(connectivity: int, ndim: int) -> int:
    """Count the neighbours of a connectivity of 6, 18 or 26 in a volume, a slice or a line."""
    if ndim == 3:
        return connectivity
    if ndim == 2:
        return 4 if connectivity == 6 else 8
    return 2


def _what_peaks_are(result: ContrastResult) -> str:
    elements = elements_in_words(result)
    direction = "higher or lower" if "sign" in result.peaks else "higher"
    kinds = []
    if elements.n_vertices:
        kinds.append(
            f"vertices {direction} than all of their neighbours on the mesh that lay in the search "
            "region"
        )
    if elements.n_voxels:
        ndim = 3 if result.surface else result.covariance.ndim
        n = _n_neighbours(result.settings.connectivity, ndim)
        region = "same structure and in the search region" if result.surface else "search region"
        kinds.append(
            f"voxels {direction} than all of their {n} neighbours that lay in the {region}"
        )
    return f"Peaks were {', and '.join(kinds)}."


def _peaks(result: ContrastResult) -> Iterator[str]:
    summary = result.summary
    options = result.settings
    kind = result.statistic.kind
    yield _what_peaks_are(result)
    if kind != "F" and options.two_sided:
        yield "The test was two-sided, with one correction over both signs."
    elif kind != "F":
        yield "The test was one-sided."
    if "flips" in summary:
        yield from _null_maps(summary)
    if _has_law(summary):
        yield from _law(result)
    else:
        yield "A peak's p-value was the share of the null maps' peaks that reached its height."
    if options.boundary == "exact" and not _has_law(summary):
        yield "Each was compared with the null peaks that had a similar number of neighbours."
    elif options.boundary == "exclude" or options.method not in INTERIOR_ONLY:
        yield _BOUNDARIES[options.boundary]
    if (above := result.height_threshold) is not None:
        yield (
            f"Only peaks beyond {_height(summary, above, '.4g')} were tested, with p-values "
            "conditional on that."
        )


def _null_maps(summary: Summary) -> Iterator[str]:
    maps = summary["flips"]
    kinds = shufflings_of(summary)
    count = f"all {maps['n_maps']:,}" if maps["exact"] else f"{maps['n_maps']:,} random"
    has_blocks = "blocks" in summary.get("sample", {})
    if len(kinds) > 1:
        count = "all possible" if maps["exact"] else f"{maps['n_maps']:,} or more"
    if "flips" in kinds:
        shared = ", with one sign for each block" if has_blocks else ""
        yield (
            f"Null maps were made by giving {count} patterns of signs to the participants' "
            f"leverage-corrected residuals from the model without the tested effect{shared}."
        )
    if "permutations" in kinds:
        whole = ", in which blocks were moved whole" if has_blocks else ""
        yield (
            f"Null maps were {'also ' if len(kinds) > 1 else ''}made by {count} permutations of "
            f"the residuals from the model without the tested effect{whole} (Freedman and Lane, "
            "1983)."
        )
    if len(kinds) > 1:
        yield "Each p-value is the larger from those two kinds."
    if size := maps.get("small_group"):
        yield (
            f"The contrast rested on a group of {size}, so the null hypothesis was that they came "
            "from the same population as the rest."
        )


def _law(result: ContrastResult) -> Iterator[str]:
    options = result.settings
    method = options.method
    kind = result.statistic.kind
    law = _LAWS[method].format(kind="Gaussian" if kind == "z" else kind, kappa=options.kappa)
    law = law.replace("a F field", "an F field")
    if "flips" in result.summary:
        yield f"Each peak was given a p-value from {law}, calibrated by the null maps."
        yield (
            "For that, its height was first carried to the one that as large a share of peaks "
            "reach in that distribution as reached its own in the null maps, among places with a "
            "similar number of neighbours."
        )
        return
    converted = ", after conversion to z," if method != "mcdlm" and kind != "z" else ""
    error = _precision(result) if method.startswith("mcdlm") else ""
    yield f"Each peak's height{converted} was given a p-value from {law}{error}."
    yield "The p-values rest on Gaussian theory alone, and were not calibrated by null maps."
    if not method.startswith("mcdlm") and result.covariance.classes:
        yield "The classes of roughness served the family-wise p-values only."


def _precision(result: ContrastResult) -> str:
    errors = result.peaks["p_peak_se"] / result.peaks["p_peak"]
    # Sampling can stop short of the precision that was asked for.
    worst = max(result.settings.rtol, errors.to_numpy(float).max(initial=0))
    return f", computed to a relative standard error of {100 * worst:.2g}%"


def _height(summary: Summary, value: float, form: str) -> str:
    statistic = Statistic.from_record(summary["statistic"])
    text = f"{statistic.name} = {value:{form}}"
    if summary.get("given_as_z"):
        return f"z = {statistic.to_z(value):{form}}, that is {text},"
    return text


def main_peak_rule(result: ContrastResult) -> str:
    """Say what makes a main peak, as a clause."""
    if not result.settings.min_distance:
        return "every peak counted as a main peak"
    elements = elements_in_words(result)
    alike = ["sign"] * ("sign" in result.peaks)
    alike += ["structure"] * (len(result.summary.get("structures", {})) > 1)
    of_its = f" of its {' and '.join(alike)}" if alike else ""
    along = " (along the surface, for a vertex)" if elements.n_voxels else " along the surface"
    return (
        f"a peak was a main peak unless a higher main peak{of_its} lay within "
        f"{result.settings.min_distance:g} mm{along if elements.n_vertices else ''}"
    )


def _corrections(result: ContrastResult) -> Iterator[str]:
    summary = result.summary
    options = result.settings
    yield (
        f"The false discovery rate over the {summary['counts']['n_peaks']:,} peaks was controlled "
        f"at {options.alpha:g} (Benjamini and Hochberg, 1995)."
    )
    if options.min_distance:
        yield f"From the highest down, {main_peak_rule(result)}."
        yield (
            "For the list of main peaks, the false discovery procedure was "
            "repeated with the p-values of all other peaks set to 1 (Katsevich et al., 2023)."
        )
    if "flips" in summary:
        extreme = "most extreme value" if "sign" in result.peaks else "maximum"
        yield (
            f"Family-wise p-values, judged at {options.alpha:g}, are the share of null maps whose "
            f"{extreme} reached the peak (Nichols and Holmes, 2002)."
        )
    elif "n_significant_fwe" in summary["counts"]:
        yield (
            f"Family-wise p-values, judged at {options.alpha:g}, are the expected number of null "
            "peaks at least as high (Worsley, 2005)."
        )
    if summary["contrast"].get("n_in_run", 1) > 1:
        yield (
            f"Each of the {summary['contrast']['n_in_run']} contrasts was corrected alone, with no "
            "correction across them."
        )
    clusters = summary.get("clusters", {})
    if "n_significant_mass" in clusters:
        yield from _clusters_by_flips(result)
    elif "p_set" in clusters:
        two_sided = "sign" in result.peaks
        signs = " of either sign" if two_sided else ""
        tails = " per tail" if two_sided else ""
        # Clusters are joined as in SPM, whatever the peaks' connectivity.
        n = _n_neighbours(18, result.covariance.ndim)
        yield (
            f"Clusters{signs} were formed at {_height(summary, clusters['height'], '.2f')} with "
            f"p = {clusters['height_p_voxel']:.2g}{tails}, {n}-connectivity and an extent "
            f"threshold of {clusters['extent_voxels']} voxels, and assessed by random field theory "
            "as in SPM (Ostwald et al., 2018)."
        )


def _clusters_by_flips(result: ContrastResult) -> Iterator[str]:
    clusters = result.summary["clusters"]
    elements = elements_in_words(result)
    signs = " of either sign" if "sign" in result.peaks else ""
    threshold = _height(result.summary, clusters["height"], ".2f")
    p = result.settings.cluster_threshold or 1
    if p < 1:
        known = ", were the variance known" if result.statistic.is_pseudo else ""
        threshold += f" (p = {p:g}{' per tail' if signs else ''}{known})"
    joined = []
    if elements.n_vertices:
        joined.append("vertices were joined by the mesh's edges and measured by their area")
    if elements.n_voxels:
        n = _n_neighbours(18, 3 if result.surface else result.covariance.ndim)
        joined.append(f"voxels were joined by {n}-connectivity")
    yield f"Clusters{signs} were formed at {threshold}; {', and '.join(joined)}."
    yield (
        "Their family-wise p-values are the share of the same null maps that had a cluster as "
        "large, or one of as much mass (the sum of the statistic's excess over the threshold)."
    )
    if len(joined) == 2:
        yield (
            "To correct over the surfaces and the voxels together, each cluster was measured by "
            "the share of null maps that had one of its own kind as large."
        )
    if extent := clusters["extent_voxels"]:
        yield f"Only clusters of {extent} or more {elements.many} are listed."


def _effects(summary: Summary) -> Iterator[str]:
    effects = summary.get("effects", {})
    if name := effects.get("standard_error"):
        yield f"Standard errors were robust ({name}; Bell and McCaffrey, 2002)."
    if "n_studies" not in effects:
        return
    intervals = "" if effects["measure"] == "partial_r2" else ", which also gave 95% intervals"
    yield (
        "Effects at peaks were corrected for their selection by a variant of the bootstrap of "
        f"Davenport and Nichols (2020), in which {effects['n_studies']} studies were redrawn "
        f"around a shrunken map{intervals}."
    )
    if effects["measure"] == "cohens_d":
        yield f"Cohen's d is relative to {effects['relative_to']}."


def region_sentences(summary: Summary, elements: Elements) -> Iterator[str]:
    if (regions := summary.get("regions")) is None:
        return
    named = named_atlas(regions["atlas"])
    atlas = f"{named.title} ({named.citation})" if named else f"the atlas {regions['atlas']}"
    least = regions.get("least_probability")
    which = f"the most probable region, of at least {least:.0%}," if least else "its region"
    reach = regions["reach_mm"]
    nearest = f" or, outside all regions, by the nearest within {reach:g} mm" if reach else ""
    yield f"Each peak was named by {which} in {atlas}{nearest}."
    if regions.get("from_mni"):
        yield "For that, MNI coordinates were converted to Talairach's (Lancaster et al., 2007)."
    if regions.get("own_cortex_only"):
        yield "For a vertex of the cortex, only its own hemisphere's cortical regions counted."
    if "structures" in summary and elements.n_voxels:
        voxels = "Voxels" if named else "Voxels outside its regions"
        yield f"{voxels} were named by their CIFTI structure instead."


def estimator(summary: Summary) -> str:
    if summary.get("source", {}).get("whitened"):
        return "whitened least squares, with the weights of the original analysis"
    return "ordinary least squares"


def source_sentences(summary: Summary) -> Iterator[str]:
    """Say what was taken from a finished SPM or FSL analysis, if one was refitted."""
    source = summary.get("source", {})
    if "program" not in source:
        return
    (name,) = distinguishing_tails([source["path"]])
    taken = ["the images", "the design"]
    if number := summary["contrast"].get("original_number"):
        taken.append(f"contrast {number}")
    if source.get("whitened"):
        taken.append("the whitening")
    if source.get("mask_taken"):
        taken.append("the mask")
    yield (
        f"We took {', '.join(taken[:-1])} and {taken[-1]} from an analysis in "
        f"{source['program']} ({name}), and refitted its model."
    )
    estimation = source.get("estimation", "least squares")
    if not estimation.endswith("least squares"):
        yield (
            f"That analysis used {estimation} and the refit uses least squares, so the z values "
            f"here differ from {source['program']}'s."
        )
    if (difference := source.get("largest_difference")) is not None:
        cause = ", as it lacks SPM's floor on the variance" if source.get("variance_floor") else ""
        is_pseudo = "variance_fwhm_mm" in summary["statistic"]
        refit = "Before its variance was smoothed, the" if is_pseudo else "The"
        yield f"{refit} refitted map differed from the original by at most {difference:.2g}{cause}."
