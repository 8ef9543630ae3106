"""A plain nilearn group analysis, with valid p-values for its peaks.

python nilearn_second_level.py sub-*_effect.nii.gz --mask mask.nii.gz --out results
"""

# pandas and nilearn publish no type annotations.
# mypy: disable-error-code="import-untyped"

import argparse

import pandas as pd
from nilearn.glm.second_level import SecondLevelModel

import nipype_dlm as dlm

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("images", nargs="+", help="one effect map per subject")
parser.add_argument("--mask", help="a mask image (default: nilearn computes one)")
parser.add_argument("--fwhm", type=float, help="smoothing, in mm")
parser.add_argument("--out", required=True, help="the output folder")
args = parser.parse_args()

design = pd.DataFrame({"intercept": [1.0] * len(args.images)})
model = SecondLevelModel(mask_img=args.mask, smoothing_fwhm=args.fwhm)
model.fit(args.images, design_matrix=design)

result = dlm.peak_inference_from_model(model, "intercept")
result.save(args.out)
print(result.peaks.query("significant")[["x_mm", "y_mm", "z_mm", "stat", "p_peak", "q_fdr"]])
