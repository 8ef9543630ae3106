"""What mypy --strict makes of users' code: outside the checkout, and with no configuration."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from studies import REPOSITORY

import nipype_dlm as dlm

pytestmark = pytest.mark.slow

SCRIPTS = sorted((REPOSITORY / "workflows").glob("*.py"))
PRECISE = """
from typing import Any, assert_type

import numpy as np
from matplotlib.axes import Axes
from nibabel.nifti1 import Nifti1Image
from numpy.typing import NDArray

import nipype_dlm as dlm

result = dlm.peak_inference("*.nii")
assert_type(result, dlm.PeakResult)
assert_type(dlm.peak_inference("*.nii", contrast="age", alpha=0.01), dlm.PeakResult)
assert_type(dlm.peak_inference("*.nii", contrast=[0, 1]), dlm.PeakResult)
assert_type(dlm.peak_inference("*.nii", contrast=["age", "mean"]), dlm.PeakResults)
assert_type(dlm.peak_inference("*.nii", contrast={"a": "age"}), dlm.PeakResults)
assert_type(dlm.peak_inference("*.nii", contrast={"a": [0, 1]}), dlm.PeakResults)
older = ("older", "T", ["age"], [1.0])
dlm.peak_inference("*.nii", design={"age": [1, 2]}, contrast=[older, ("any", "F", [older])])
assert_type(dlm.peak_inference_from_map("t.nii", df=11, fwhm=6), dlm.PeakResult)
assert_type(result.stat_img, Nifti1Image | Any)
assert_type(result.summary["counts"]["n_peaks"], int)
assert_type(result.covariance.rho, NDArray[np.float64] | Any)
assert_type(dlm.report.methods_text(result), str)
assert_type(dlm.report.plot_fdr(result), Axes)
"""
#: A line with a slip, and the word that mypy's error must name.
SLIPS = {
    "option": ('dlm.peak_inference("*.nii", two_sides=True)', "two_sides"),
    "map_option": ('dlm.peak_inference_from_map("t.nii", alhpa=0.01)', "alhpa"),
    "model_option": ("dlm.peak_inference_from_model(object(), sead=1)", "sead"),
    "choice": ('dlm.peak_inference_from_map("t.nii", method="mcdml")', "mcdml"),
    "section": ('dlm.peak_inference("*.nii").summary["count"]', "count"),
    "key": ('dlm.peak_inference("*.nii").summary["counts"]["n_peak"]', "n_peak"),
    "function": ('dlm.peak_inferense("*.nii")', "peak_inferense"),
}


@pytest.fixture(scope="module")
def errors(tmp_path_factory):
    """Each file's errors, from one run of mypy, which is slow to start."""
    # mypy cannot follow an editable install, and takes a folder on the path for installed packages.
    site = tmp_path_factory.mktemp("site")
    package = Path(dlm.__file__).parent
    shutil.copytree(package, site / package.name, ignore=shutil.ignore_patterns("__pycache__"))

    readme = (REPOSITORY / "README.md").read_text(encoding="utf-8")
    examples = re.findall(r"(?s)```python\n(.*?)```", readme)
    assert examples
    sources = {script.stem: script.read_text(encoding="utf-8") for script in SCRIPTS}
    sources["readme"] = "\n".join(examples)
    sources["precise"] = PRECISE
    for name, (line, _) in SLIPS.items():
        sources[f"slip_{name}"] = f"import nipype_dlm as dlm\n{line}\n"
    folder = tmp_path_factory.mktemp("user")
    for name, source in sources.items():
        (folder / f"{name}.py").write_text(source, encoding="utf-8")

    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--strict", "--config-file=", "."],
        cwd=folder,
        env={**os.environ, "PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
    )
    assert f"checked {len(sources)} source files" in done.stdout, done.stdout + done.stderr
    return {name: re.findall(rf"(?m)^{name}\.py:\d+: error: .*", done.stdout) for name in sources}


@pytest.mark.parametrize("name", ["readme", *(script.stem for script in SCRIPTS)])
def test_the_examples_pass(errors, name):
    assert errors[name] == []


def test_results_have_precise_types(errors):
    assert errors["precise"] == []


@pytest.mark.parametrize("name", SLIPS)
def test_a_slip_is_caught(errors, name):
    _, word = SLIPS[name]
    assert word in " ".join(errors[f"slip_{name}"])
