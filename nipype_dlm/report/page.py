"""One self-contained HTML page for a run."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import jinja2
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..classical.clusters import CLUSTER_COLUMNS
from ..inference.peak_table import COLUMNS, method_column
from ..io.outcome import Outcome
from ..options import INTERIOR_ONLY, LAWS
from ..summary import merge
from . import brain, evidence
from .html_table import html_table, number, p_value
from .paragraph import describe_statistic, methods_text, references, sites_in_words
from .style import BRAIN_SIZE, CHART_SIZE
from .world import lies_in_mni

# Shared among the contrasts, these keep the page small and quick to make.
_SLICE_VIEWS, _ROWS = 15, 1500
_LEAST_SLICE_VIEWS, _LEAST_ROWS, _SPARE_ROWS = 3, 50, 200
_PLACE = ["x_mm", "y_mm", "z_mm"]
_PEAK_COLUMNS = ["peak", "sign", "structure", "vertex", *_PLACE, "region", "stat", "zscore"]
_PEAK_COLUMNS += ["p_peak", "q_fdr", "p_fwe", "significant", "n_neighbors", "cluster"]
_COMPARED = ["peak", "stat", *(method_column(value, m) for value in "pq" for m in LAWS)]
_COMPARED += [name for name in COLUMNS if name.startswith("p_fwe")]
_CLUSTER_COLUMNS = ["cluster", "sign", "n_voxels", "volume_mm3", "p_fwe_cluster", "q_fdr_cluster"]
_CLUSTER_COLUMNS += ["p_cluster", "p_fwe_peak", "q_fdr_peak", "stat", "zscore", "p_voxel", *_PLACE]


def render(results: Sequence[Outcome]) -> str:
    """The report of one model's contrasts."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(p=p_value, number=number, count="{:,}".format)
    first, texts = results[0], [methods_text(result) for result in results]
    messages = merge(*(result.summary for result in results))
    # The user's own matplotlib style must not change the report.
    with style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        return environment.get_template("report.html").render(
            contrasts=[_contrast(result, len(results)) for result in results],
            summary=first.summary,
            options=first.options,
            warnings=messages["warnings"],
            notes=messages["notes"],
            in_mni=lies_in_mni(first),
            sites=sites_in_words(first),
            figures=_shared_figures(first),
            methods=texts,
            references=references(" ".join(texts)),
        )


def _contrast(result: Outcome, n_contrasts: int) -> dict[str, object]:
    kind, n_significant = (
        result.summary["statistic"]["kind"],
        int(result.peaks["significant"].sum()),
    )
    n_rows = min(n_significant + _SPARE_ROWS, max(_ROWS // n_contrasts, _LEAST_ROWS))
    peaks = result.peaks.sort_values(["significant", "peak"], ascending=[False, True]).head(n_rows)
    n_views = max(_SLICE_VIEWS // n_contrasts, _LEAST_SLICE_VIEWS)
    viewed = dict.fromkeys([*result.peaks["peak"].head(1), *peaks["peak"].head(n_views)])
    clusters = result.clusters
    return {
        "label": result.label,
        "summary": result.summary,
        "kind": kind,
        "statistic": describe_statistic(result.summary),
        "two_sided": "sign" in peaks,
        "height_threshold": result.height_threshold,
        "own_laws": result.settings.boundary == "exact"
        and result.settings.method not in INTERIOR_ONLY,
        "glass_brain": _brain_picture(
            partial(brain.plot_glass_brain, result), brain.overview_size(result)
        ),
        "slices": {
            peak: _brain_picture(partial(brain.plot_peak_slices, result, peak=peak))
            for peak in viewed or [None]
        },
        "peaks": html_table(peaks, _PEAK_COLUMNS, COLUMNS, kind),
        "compared": html_table(peaks.head(_SPARE_ROWS), _COMPARED, COLUMNS, kind),
        "clusters": None
        if clusters is None
        else html_table(
            clusters.head(n_rows + _LEAST_ROWS), _CLUSTER_COLUMNS, CLUSTER_COLUMNS, kind
        ),
        "density": _chart(partial(evidence.plot_null_density, result)),
        "calibration": "calibration" in result.summary
        and _chart(partial(evidence.plot_calibration, result)),
        "fdr": _chart(partial(evidence.plot_fdr, result)),
    }


def _shared_figures(result: Outcome) -> dict[str, str]:
    figures = {
        "mask": _brain_picture(partial(brain.plot_mask, result), brain.overview_size(result))
    }
    if result.design is not None:
        figures["design"] = _chart(partial(evidence.plot_design, result))
        figures["residuals"] = _chart(partial(evidence.plot_residual_spread, result))
    return figures


def _chart(plot: Callable[[Axes], Axes]) -> str:
    figure = Figure(CHART_SIZE, layout="constrained")
    plot(figure.add_subplot())
    return _embedded(figure, lossless=True, quality=0)


def _brain_picture(plot: Callable[[Axes], Axes], size: tuple[float, float] = BRAIN_SIZE) -> str:
    figure = Figure(size)
    plot(figure.add_axes((0.005, 0.01, 0.99, 0.98)))
    return _embedded(figure, quality=90)


def _embedded(figure: Figure, **encoding: int) -> str:
    figure.savefig(
        data := io.BytesIO(), format="webp", dpi=160, pil_kwargs={"method": 2, **encoding}
    )
    return "data:image/webp;base64," + base64.b64encode(data.getvalue()).decode()
