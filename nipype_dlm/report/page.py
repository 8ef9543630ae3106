"""One self-contained HTML page for a run."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import jinja2
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..inference.cluster_table import APART_MM
from ..options import INTERIOR_ONLY
from ..outputs.anonymity import for_readers
from ..outputs.result import ContrastResult, meaning_of, source_of_pvalues
from ..summary import merge
from . import brain, evidence, tables
from .arrangement import plotted_columns
from .embedded import EmbeddedData
from .figures import Figures, figures_of, own_style
from .finding import finding_sentence, sign_sentence, small_group_sentence
from .html_table import number, p_value
from .nilearn_files import glass_outlines
from .paragraph import (
    describe_statistic,
    elements_in_words,
    images_in_model,
    methods_part,
    methods_text,
    references,
)
from .style import CHART_SIZE
from .subject_plot import plot_data
from .subject_table import SubjectListing, subject_table
from .viewer import viewer_data, viewer_script
from .world import has_mni_coordinates, lies_in_mni

# With no significant peak, this many of the highest are shown at first.
_CONSOLATION_ROWS = 10
_DOTS_PER_INCH = 130
# As shares of the figure: left, bottom, width and height.
_CHART_AREA = (0.17, 0.15, 0.8, 0.82)


def render(results: Sequence[ContrastResult], figures: Mapping[str, Figures] | None = None) -> str:
    """The report of one model's contrasts. ``figures`` are their SVG files, if those are drawn."""
    figures = figures or {result.label: figures_of(result) for result in results}
    results, names = for_readers(results)
    first = results[0]
    summaries = [result.summary for result in results]
    messages = merge(*summaries)
    texts = [methods_text(result) for result in results]
    subjects = subject_table(results, names)

    embedded = EmbeddedData()
    script = viewer_script()
    in_mni = lies_in_mni(first)
    listed = tables.listed_peaks(results)
    for_script = {
        "library": embedded.add(script) if script else None,
        "contrasts": [
            {
                "viewer": viewer_data(result, peaks, embedded) if script else None,
                "plot": plot_data(result, peaks, names, embedded),
            }
            for result, peaks in zip(results, listed, strict=True)
        ],
    }
    with own_style():
        contrasts = [
            _contrast(result, peaks, figures[result.label])
            for result, peaks in zip(results, listed, strict=True)
        ]
        shared_figures = _shared_figures(results)
    return _template().render(
        report_ids=first.report_ids,
        contrasts=contrasts,
        summary=first.summary,
        options=first.options,
        warnings=messages["warnings"],
        notes=messages["notes"],
        n_images=len(set().union(*map(images_in_model, results))),
        missing_parts=_missing_parts(in_mni),
        in_mni=in_mni,
        has_mni_coordinates=has_mni_coordinates(first),
        elements=elements_in_words(first),
        figures=shared_figures,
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


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters.update(p=p_value, number=number, count="{:,}".format)
    return environment.get_template("report.html")


def _contrast(result: ContrastResult, peaks: pd.DataFrame, figures: Figures) -> dict[str, object]:
    kind = result.statistic.name
    settings = result.settings
    n_significant = int(peaks["significant"].sum())
    top_peak = None if peaks.empty else int(peaks["peak"].iloc[0])
    is_compared = "comparison" in result.summary
    is_calibrated = "calibration" in result.summary
    return {
        "label": result.label,
        "meaning": meaning_of(result.summary),
        "summary": result.summary,
        "kind": kind,
        "is_f": result.statistic.kind == "F",
        "is_pseudo": result.statistic.is_pseudo,
        "statistic": describe_statistic(result.summary),
        "origin": methods_part("source", result),
        "two_sided": result.is_two_sided,
        "has_effects": "effect" in peaks,
        "effects": result.summary.get("effects", {}),
        "null": source_of_pvalues(result.summary),
        "small_group": small_group_sentence(result),
        "finding": finding_sentence(result),
        "has_values": result.subject_values is not None and not peaks.empty,
        "height_threshold": result.height_threshold,
        "own_laws": settings.boundary == "exact" and settings.method not in INTERIOR_ONLY,
        "top_peak": top_peak,
        "glass": _embedded_svg(figures["glass"]),
        "montage": _embedded_svg(figures["montage"]),
        "figure_kinds": list(figures),
        "main_rule": methods_part("main_peaks", result),
        "naming": methods_part("regions", result),
        "signs": sign_sentence(result),
        "has_table_file": "main_peak" in result.peaks,
        "main": tables.main_table(result, peaks),
        "peaks": tables.peak_table(result, peaks),
        "n_shown": n_significant or min(len(peaks), _CONSOLATION_ROWS),
        "compared": is_compared and tables.comparison_table(result, peaks),
        "clusters": tables.clusters_by_null_maps(result, peaks),
        "spm_clusters": tables.clusters_as_in_spm(result, peaks),
        "maxima_apart": result.clusters is not None and "stat_2" in result.clusters and APART_MM,
        "density": top_peak and _chart(partial(evidence.plot_null_density, result)),
        "fdr": top_peak and _chart(partial(evidence.plot_fdr, result)),
        "calibration": is_calibrated and _chart(partial(evidence.plot_calibration, result)),
    }


def _shared_figures(results: Sequence[ContrastResult]) -> dict[str, str]:
    result = results[0]
    figures = {"mask": _mask_picture(result)}
    if result.design is not None and len(result.summary["model"]["columns"]) > 1:
        # The picture would give away each row's value of a nuisance covariate, such as a diagnosis.
        is_shown = np.any(list(map(plotted_columns, results)), axis=0) | result.report_ids
        figures["design"] = _chart(partial(evidence.draw_design, result, is_shown), fitted=True)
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


def _mask_picture(result: ContrastResult) -> str:
    figure = Figure(brain.overview_size(result))
    brain.plot_mask(result, figure.add_axes((0.005, 0.01, 0.99, 0.98)))
    return _embedded(figure, quality=90)


def _embedded_svg(content: bytes) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(content).decode()


def _embedded(figure: Figure, **encoding: int) -> str:
    data = io.BytesIO()
    figure.savefig(data, format="webp", dpi=_DOTS_PER_INCH, pil_kwargs={"method": 2, **encoding})
    return "data:image/webp;base64," + base64.b64encode(data.getvalue()).decode()
