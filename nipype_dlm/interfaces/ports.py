"""The traits by which each product enters and leaves an interface."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Port:
    """``one`` holds one contrast's product, or the study's; ``each`` lists every contrast's."""

    one: str
    each: str | None = None
    #: The input's name, if it is not that of the output.
    received_as: str | None = None


PORTS = {
    "design": Port("design_file"),
    "data": Port("data_file", received_as="in_files"),
    "domain": Port("mask_file"),
    "stat_map": Port("stat_file", "stat_files"),
    "effect": Port("effect_file", "effect_files"),
    "residuals": Port("residuals", "contrast_residuals"),
    "tested": Port("model_file", "model_files"),
    "flip_tally": Port("tally_files", "contrast_tally_files"),
    "noise": Port("covariance_file", "covariance_files"),
    "smoothness": Port("smoothness_file", "smoothness_files"),
    "z_map": Port("z_file", "z_files"),
    "peaks": Port("peaks_file", "peaks_files"),
    "clusters": Port("clusters_file", "clusters_files"),
    "summary": Port("facts", "contrast_facts"),
}
