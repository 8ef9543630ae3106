"""One self-contained HTML page for a run."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import jinja2
import pandas as pd
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..inference.cluster_table import CLUSTER_COLUMNS
from ..inference.effects import N_OTHER_PEAKS
from ..inference.peak_table import COLUMNS, COORDINATES, method_column, pseudo_t_meanings
from ..model.statistic import Statistic
from ..options import INTERIOR_ONLY, LAWS
from ..outputs.result import ContrastResult
from ..summary import merge
from . import brain, evidence
from .embedded import EmbeddedData
from .finding import finding_sentence
from .html_table import INTERVAL, STANDARDISED, HtmlTable, html_table, number, p_value
from .mesh_views import in_words
from .nilearn_files import glass_outlines
from .paragraph import (
    describe_statistic,
    images_in_model,
    methods_text,
    references,
    sites_in_words,
    source_sentences,
)
from .short_paths import ShortPaths
from .style import BRAIN_SIZE, CHART_SIZE
from .subject_plot import plot_data
from .subject_table import SubjectListing, subject_table
from .viewer import viewer_data, viewer_script
from .world import lies_in_mni

# Shared among the contrasts, which keeps the page small.
_ROWS = 1500
_LEAST_ROWS = 200
# With no significant peak, this many of the highest are shown at first.
_CONSOLATION_ROWS = 10
_PEAK_COLUMNS = ["peak", "structure", "region", "vertex", *COORDINATES, "stat", "zscore"]
_PLAIN_EFFECTS = ["effect", "effect_se", *STANDARDISED]
_CORRECTED_EFFECTS = ["effect_corrected", INTERVAL, *(f"{name}_corrected" for name in STANDARDISED)]
_PEAK_COLUMNS += [*_CORRECTED_EFFECTS, *_PLAIN_EFFECTS, "p_peak", "q_fdr", "p_fwe"]
_MEANINGS = COLUMNS | {INTERVAL: "The 95% interval for the true effect at this peak."}
_EXTRA_COLUMNS = ["significant", "sign", "p_peak_se", "p_voxel", "n_neighbors", "cluster"]
_EXTRA_COLUMNS += ["q_fdr_topological", "i", "j", "k"]
# An "extra" column is one click away. So, on a phone, is a "wide" one.
_COLUMN_CLASSES = dict.fromkeys(
    ["vertex", "zscore", *_CORRECTED_EFFECTS, *_PLAIN_EFFECTS, "p_peak"], "wide"
)
_COLUMN_CLASSES |= dict.fromkeys(_EXTRA_COLUMNS, "extra")
_COMPARED = ["peak", "stat", *(method_column(value, m) for value in "pq" for m in LAWS)]
_COMPARED += [name for name in COLUMNS if name.startswith("p_fwe")]
_CLUSTER_COLUMNS = ["cluster", "sign", "n_voxels", "volume_mm3", "p_fwe_cluster", "q_fdr_cluster"]
_CLUSTER_COLUMNS += [
    "p_cluster",
    "p_fwe_peak",
    "q_fdr_peak",
    "stat",
    "zscore",
    "p_voxel",
    *COORDINATES,
]
_FLIP_CLUSTER_COLUMNS = ["cluster", "sign", "structure", "n_vertices", "area_mm2", "n_voxels"]
_FLIP_CLUSTER_COLUMNS += ["volume_mm3", "p_fwe_size", "mass", "p_fwe_mass", "stat", *COORDINATES]
_DOTS_PER_INCH = 130
# As shares of the figure: left, bottom, width and height.
_CHART_AREA = (0.17, 0.15, 0.8, 0.82)


def render(results: Sequence[ContrastResult]) -> str:
    """The report of one model's contrasts."""
    first = results[0]
    summaries = [result.summary for result in results]
    paths = ShortPaths(summaries)
    messages = merge(*summaries)
    texts = [methods_text(result) for result in results]
    subjects = subject_table(results, paths)

    embedded = EmbeddedData()
    script = viewer_script()
    in_mni = lies_in_mni(first)
    listed = [_listed_peaks(result, len(results)) for result in results]
    for_script = {
        "library": embedded.add(script) if script else None,
        "contrasts": [
            {
                "viewer": viewer_data(result, peaks, in_mni, embedded) if script else None,
                "plot": plot_data(result, peaks, paths, embedded),
            }
            for result, peaks in zip(results, listed, strict=True)
        ],
    }
    # The user's own matplotlib style must not change the report.
    with style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        contrasts = list(map(_contrast, results, listed))
        figures = _shared_figures(first)
    return _template(paths).render(
        contrasts=contrasts,
        summary=first.summary,
        options=first.options,
        warnings=messages["warnings"],
        notes=messages["notes"],
        n_images=len(set().union(*map(images_in_model, results))),
        missing_parts=_missing_parts(in_mni),
        in_mni=in_mni,
        sites=sites_in_words(first),
        figures=figures,
        subjects=None if subjects is None else SubjectListing.of(subjects),
        methods=texts,
        references=references(" ".join(texts)),
        for_script=for_script,
        embedded=embedded.texts,
    )


def _missing_parts(in_mni: bool) -> list[str]:
    """Name what the page lacks because nilearn no longer has its files where they were."""
    missing = []
    if viewer_script() is None:
        missing.append("the interactive viewer")
    if in_mni and not all(map(glass_outlines, range(3))):
        missing.append("the outlines of the glass brain")
    return missing


def _template(paths: ShortPaths) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters.update(p=p_value, number=number, count="{:,}".format)
    environment.filters.update(short=paths.text, file=paths.name, command=paths.command)
    return environment.get_template("report.html")


def _listed_peaks(result: ContrastResult, n_contrasts: int) -> pd.DataFrame:
    """The significant peaks, and then the highest of the others."""
    n_wanted = int(result.peaks["significant"].sum()) + N_OTHER_PEAKS
    ordered = result.peaks.sort_values(["significant", "peak"], ascending=[False, True])
    return ordered.head(min(n_wanted, max(_ROWS // n_contrasts, _LEAST_ROWS)))


def _contrast(result: ContrastResult, peaks: pd.DataFrame) -> dict[str, object]:
    kind = result.statistic.name
    settings = result.settings
    n_significant = int(peaks["significant"].sum())
    top_peak = None if peaks.empty else int(peaks["peak"].iloc[0])
    is_compared = "comparison" in result.summary
    is_calibrated = "calibration" in result.summary
    return {
        "label": result.label,
        "title": _title(result),
        "summary": result.summary,
        "kind": kind,
        "is_f": result.statistic.kind == "F",
        "is_pseudo": result.statistic.is_pseudo,
        "statistic": describe_statistic(result.summary),
        "origin": " ".join(source_sentences(result.summary)),
        "two_sided": "sign" in peaks,
        "has_effects": "effect" in peaks,
        "effects": result.summary.get("effects", {}),
        "finding": finding_sentence(result),
        "has_values": result.subject_values is not None and not peaks.empty,
        "height_threshold": result.height_threshold,
        "own_laws": settings.boundary == "exact" and settings.method not in INTERIOR_ONLY,
        "top_peak": top_peak,
        "overview": n_significant and _overview(brain.plot_glass_brain, result),
        "slices": _brain_picture(partial(brain.plot_peak_slices, result, peak=top_peak)),
        "peaks": _peak_table(peaks, result.statistic),
        "n_shown": n_significant or min(len(peaks), _CONSOLATION_ROWS),
        "compared": is_compared and html_table(peaks.head(_LEAST_ROWS), _COMPARED, COLUMNS, kind),
        "clusters": _cluster_table(result, len(peaks) + _LEAST_ROWS),
        "density": top_peak and _chart(partial(evidence.plot_null_density, result)),
        "fdr": top_peak and _chart(partial(evidence.plot_fdr, result)),
        "calibration": is_calibrated and _chart(partial(evidence.plot_calibration, result)),
    }


def _title(result: ContrastResult) -> str:
    description = result.summary["contrast"]["description"]
    is_mean = result.summary.get("model", {}).get("columns") == [description] == ["intercept"]
    return "Group mean" if is_mean else description


def _cluster_table(result: ContrastResult, n_rows: int) -> HtmlTable | None:
    if result.clusters is None:
        return None
    clusters = result.clusters
    columns = _CLUSTER_COLUMNS
    if "mass" in clusters:
        columns = _FLIP_CLUSTER_COLUMNS
        clusters = clusters.sort_values(["p_fwe_mass", "p_fwe_size", "cluster"])
    if "structure" in clusters:
        clusters = clusters.assign(structure=clusters["structure"].map(in_words))
    meanings = CLUSTER_COLUMNS | pseudo_t_meanings(result.statistic)
    return html_table(clusters.head(n_rows), columns, meanings, result.statistic.name)


def _peak_table(peaks: pd.DataFrame, statistic: Statistic) -> HtmlTable:
    classes = _COLUMN_CLASSES
    if "structure" in peaks:
        # A phone has room for the structure or for the coordinates.
        classes = classes | {"vertex": ""} | dict.fromkeys(COORDINATES, "wide")
        peaks = peaks.assign(structure=peaks["structure"].map(in_words))
    if statistic.kind == "z":
        peaks = peaks.drop(columns="zscore", errors="ignore")
    # Vertices have no voxel indices, and voxels no vertex.
    peaks = peaks.dropna(axis=1, how="all")
    if "effect_low" in peaks:
        peaks = peaks.assign(**{INTERVAL: peaks["effect_low"]})
    if peaks.columns.isin(_CORRECTED_EFFECTS).any():
        classes = classes | dict.fromkeys(["zscore", *_PLAIN_EFFECTS], "extra")
    meanings = _MEANINGS | pseudo_t_meanings(statistic)
    return html_table(peaks, _PEAK_COLUMNS + _EXTRA_COLUMNS, meanings, statistic.name, classes)


def _shared_figures(result: ContrastResult) -> dict[str, str]:
    figures = {"mask": _overview(brain.plot_mask, result)}
    if result.design is not None and len(result.summary["model"]["columns"]) > 1:
        figures["design"] = _chart(partial(evidence.plot_design, result), fitted=True)
    return figures


def _chart(plot: Callable[[Axes], Axes], fitted: bool = False) -> str:
    # Automatic layout draws everything twice, so only labels of unknown length get it.
    if fitted:
        figure = Figure(CHART_SIZE, layout="constrained")
        plot(figure.add_subplot())
    else:
        figure = Figure(CHART_SIZE)
        plot(figure.add_axes(_CHART_AREA))
    return _embedded(figure, lossless=True, quality=0)


def _overview(plot: Callable[[ContrastResult, Axes], Axes], result: ContrastResult) -> str:
    return _brain_picture(partial(plot, result), brain.overview_size(result))


def _brain_picture(plot: Callable[[Axes], Axes], size: tuple[float, float] = BRAIN_SIZE) -> str:
    figure = Figure(size)
    plot(figure.add_axes((0.005, 0.01, 0.99, 0.98)))
    return _embedded(figure, quality=90)


def _embedded(figure: Figure, **encoding: int) -> str:
    data = io.BytesIO()
    figure.savefig(data, format="webp", dpi=_DOTS_PER_INCH, pil_kwargs={"method": 2, **encoding})
    return "data:image/webp;base64," + base64.b64encode(data.getvalue()).decode()
