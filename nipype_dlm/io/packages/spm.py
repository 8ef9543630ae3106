"""How SPM names its images, and what it writes in their description field."""

import re

# Patterns for a file's name, in lower case and without its ending.
EFFECT_NAME = r"^con_\d"
BETA_NAME = r"^beta_\d"
SQUARES_NAME = r"^ess_\d"
VARIANCE_NAME = r"^resms$"
RESIDUAL_NAME = r"^resi?_\d{4}$"
# Smoothing, warping and reslicing each put a letter (s, w, r) in front of a name.
T_NAME = r"(?<![a-z])[swr]*spmt_"
F_NAME = r"(?<![a-z])[swr]*spmf_"
# These may stand anywhere in a name that a person has changed.
EFFECT_WORD = r"(?<![a-z])[swr]*con(?![a-z])"
BETA_WORD = r"(?<![a-z])[swr]*beta_\d{4}"
SQUARES_WORD = r"(?<![a-z])[swr]*ess_\d{4}"
VARIANCE_WORD = "resms"
T_WORD = r"(?<![a-z])spmt"

# Patterns for the start of the description field.
EFFECT_DESCRIPTION = r"Contrast \d+:|SPM contrast - "
SQUARES_DESCRIPTION = r"ESS contrast \d+:|SPM ESS"
BETA_DESCRIPTION = "spm_spm:beta"
VARIANCE_DESCRIPTION = "spm_spm:Residual sum-of-squares"

# What a model's folder holds. The glob fits both .nii and .img.
MODEL_FILE = "SPM.mat"
EFFECT_GLOB = "con_[0-9]*.[ni][im][ig]*"

_STATISTIC = re.compile(r"SPM\{([TF])_\[(\d+\.?\d*(?:,\s*\d+\.?\d*)?)\s*\]\}")


def described_statistic(description: str) -> tuple[str, tuple[float, ...]] | None:
    """The statistic and its degrees of freedom, if the description gives them.

    >>> described_statistic("SPM{F_[2.0,17.0]} - contrast 3: group")
    ('F', (2.0, 17.0))
    """
    match = _STATISTIC.search(description)
    if match is None:
        return None
    kind = "t" if match[1] == "T" else "F"
    return kind, tuple(float(number) for number in match[2].split(","))


def contrast_name(description: str) -> str | None:
    """The name that the user gave a contrast.

    >>> contrast_name("SPM{T_[19.0]} - contrast 1: faces > houses")
    'faces > houses'
    """
    match = re.search(r"contrast \d+: (.+)", description)
    return match[1] if match else None


def is_residual_variance(file_name: str, description: str) -> bool:
    """Whether an image is ResMS, which is easily taken for the residuals."""
    by_name = re.match(r"resms\b", file_name, re.IGNORECASE) is not None
    return by_name or "Residual sum-of-squares" in description
