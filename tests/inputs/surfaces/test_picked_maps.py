"""Each map of a file has its own kind, degrees of freedom, hemisphere and labels."""

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2
from nibabel.gifti import GiftiDataArray
from spheres import QUICK, N, analyse, cortex_axis, gifti, save, structure

import nipype_dlm as dlm


@pytest.mark.parametrize("form", ["gifti", "cifti"])
def test_a_picked_map_has_its_own_statistic(spheres, form):
    centred = spheres.both - spheres.both.mean(axis=0)
    maps = np.float32([spheres.t**2, spheres.t])
    metadata = [{"intent_p1": "1", "intent_p2": "11"}, {"intent_p1": "11"}]
    if form == "gifti":
        described = zip(maps[:, :N], ["f test", "t test"], metadata, strict=True)
        arrays = [GiftiDataArray(row, intent, meta=meta) for row, intent, meta in described]
        path = save(nib.GiftiImage(darrays=arrays), "lh.stats.func.gii")
        residuals = gifti(centred[:, :N], "L")
    else:
        axes = (cifti2.ScalarAxis(["f test", "t test"], metadata), cortex_axis())
        path = save(nib.Cifti2Image(maps, axes), "stats.dscalar.nii")
        residuals = spheres.ciftis(centred)
    for number, expected in ((1, ("F", [1, 11])), (2, ("t", [11]))):
        picked = f"{path},{number}"
        result = dlm.peak_inference_from_map(picked, None, residuals, mesh=spheres.meshes, **QUICK)
        assert tuple(result.summary["statistic"].values()) == expected
        assert result.summary["inputs"]["stat_map"].endswith(picked)


def test_a_picked_array_lies_on_its_own_hemisphere(spheres):
    paths = []
    for name, *rows in zip(spheres.ids, *spheres.data.values(), strict=True):
        arrays = [GiftiDataArray(row, meta=structure(s)) for row, s in zip(rows, "LR", strict=True)]
        paths.append(save(nib.GiftiImage(darrays=arrays), f"{name}.func.gii"))
    result = analyse("sub-*.func.gii,2", spheres.meshes)
    assert set(result.peaks["structure"]) == {"CORTEX_RIGHT"}
    assert result.peaks["stat"][0] == pytest.approx(spheres.t[N:].max(), rel=1e-5)
    with pytest.raises(dlm.InputError, match="lie on different structures"):
        analyse(paths[0], spheres.meshes)


def test_a_picked_atlas_has_its_own_names(spheres):
    tables = [{1: (name, (1, 0, 0, 1))} for name in ("first", "second")]
    axes = (cifti2.LabelAxis(["a", "b"], tables), cortex_axis())
    atlas = save(nib.Cifti2Image(np.ones((2, 2 * N)), axes), "two.dlabel.nii")
    peaks = analyse(spheres.gifti_stacks(), spheres.meshes, atlas=f"{atlas},2").peaks
    assert set(peaks["region"]) == {"second"}
