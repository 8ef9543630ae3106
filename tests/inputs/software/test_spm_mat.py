"""SPM.mat files that are written here and, if their folder is named, real ones."""

import os
import shutil
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pytest
from scipy import io, linalg, ndimage, sparse

import nipype_dlm as dlm

SHAPE = (9, 10, 8)
AFFINE = np.diag([-3.0, 3, 3, 1])
QUICK = {"rtol": 0.2, "no_report": True}


def put_images(paths):
    noise = np.random.default_rng(0).standard_normal((len(paths), *SHAPE))
    data = ndimage.gaussian_filter(noise, (0, 1, 1, 1), mode="wrap").astype(np.float32)
    for path, values in zip(paths, data, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        nib.Nifti1Image(values, AFFINE).to_filename(path)
    return data.reshape(len(paths), -1).astype(float)


def spms_statistic(data, design, weights, kind, whitening, covariance):
    """By the textbook's formulae: the map, and F's first degrees of freedom."""
    x, y = whitening @ design, whitening @ data
    inverse = np.linalg.pinv(x)
    residual_maker = np.eye(len(x)) - x @ inverse
    variance = np.square(residual_maker @ y).sum(axis=0) / np.trace(residual_maker @ covariance)
    if kind == "T":
        estimator = weights[0] @ inverse
        return estimator @ y / np.sqrt(variance * (estimator @ covariance @ estimator))
    reduced = x @ linalg.null_space(weights)
    tested = x @ inverse - reduced @ linalg.pinv(reduced, atol=1e-9)
    return np.square(tested @ y).sum(axis=0) / np.trace(tested @ covariance) / variance


class Model:
    """Two groups and a constant, as SPM's rank-deficient designs are."""

    def __init__(self, root, whitening=None, covariance=None, recorded="/old/study/first"):
        self.root = root
        self.folder = root / "second" / "groups"
        self.folder.mkdir(parents=True)
        self.images = [root / "first" / f"s{n:02}" / "con_0001.nii" for n in range(12)]
        self.scaling = np.ones(12) if whitening is None else np.linspace(0.8, 1.2, 12)
        self.data = put_images(self.images) * self.scaling[:, None]
        self.design = np.column_stack([np.arange(12) < 5, np.arange(12) >= 5, np.ones(12)])
        self.whitening = np.eye(12) if whitening is None else whitening
        self.covariance = np.eye(12) if covariance is None else covariance
        self.contrasts = [
            ("a > b", "T", np.array([[1.0, -1, 0]])),
            ("both", "F", np.array([[1.0, 0, 1], [0, 1, 1]])),
        ]
        x = self.whitening @ self.design
        rv = (np.eye(12) - x @ np.linalg.pinv(x)) @ self.covariance
        separator = "\\" if "\\" in recorded else "/"
        names = [separator.join([recorded, *path.parts[-2:]]) + ",1" for path in self.images]
        defined = [
            (name, kind, c.T, {"fname": f"spm{kind}_{n:04}.nii"})
            for n, (name, kind, c) in enumerate(self.contrasts, 1)
        ]
        self.spm = {
            "xY": {"P": np.array(names, object)},
            "xX": {
                "X": self.design,
                "name": np.array(["a", "b", "constant"], object),
                "K": 1.0,
                "W": sparse.csc_matrix(self.whitening),
                "V": self.covariance,
                "erdf": np.trace(rv) ** 2 / np.trace(rv @ rv),
            },
            "xGX": {"gSF": self.scaling},
            "VM": {"fname": "mask.nii"},
            "xCon": np.array(defined, [(key, object) for key in ("name", "STAT", "c", "Vspm")]),
        }
        self.mask = np.ones(SHAPE, bool)
        self.mask[0] = False
        nib.Nifti1Image(self.mask.astype(np.uint8), AFFINE).to_filename(self.folder / "mask.nii")
        self.path = self.folder / "SPM.mat"
        self.save()

    def save(self):
        io.savemat(self.path, {"SPM": self.spm})

    def expected(self, index):
        _, kind, weights = self.contrasts[index]
        found = spms_statistic(
            self.data, self.design, weights, kind, self.whitening, self.covariance
        )
        return found.reshape(SHAPE) * self.mask

    def check(self, results):
        assert list(results) == ["aGtB", "both"]
        for index, result in enumerate(results.values()):
            found = result.stat_img.get_fdata()
            np.testing.assert_allclose(found, self.expected(index), rtol=1e-6, atol=1e-8)
            assert result.summary["statistic"]["df"][-1] == pytest.approx(self.spm["xX"]["erdf"])


UNEQUAL = np.diag(np.where(np.arange(12) < 5, 0.6, 1.3))
MIXING = np.eye(12) + 0.05


@pytest.mark.parametrize(
    ("whitening", "covariance"), [(None, None), (UNEQUAL, None), (MIXING, None), (None, UNEQUAL)]
)
def test_the_maps_are_spms(tmp_path, whitening, covariance):
    model = Model(tmp_path, whitening, covariance)
    before = sorted(tmp_path.rglob("*"))
    model.check(dlm.peak_inference(model.folder, no_assumption_check=True, **QUICK))
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.slow
def test_the_command_and_its_cache(tmp_path, cli):
    model = Model(tmp_path / "study", UNEQUAL, recorded="D:\\study\\first")
    words = ["run", model.path, "--work-dir", tmp_path / "work", "--rtol", "0.2"]
    model.check(cli(*words))
    model.data = put_images(model.images[::-1])[::-1] * model.scaling[:, None]
    model.check(cli(*words))


@pytest.mark.parametrize(("asked", "sign"), [("1", 1), (1, 1), ("A > B", 1), ("b - a", -1)])
def test_a_contrast_is_picked_or_added(tmp_path, asked, sign):
    model = Model(tmp_path)
    result = dlm.peak_inference(model.path, contrast=asked, **QUICK)
    np.testing.assert_allclose(result.stat_img.get_fdata(), sign * model.expected(0), atol=1e-6)


def test_spms_own_map_is_compared(tmp_path):
    model = Model(tmp_path)
    own = model.folder / "spmT_0001.nii"
    nib.Nifti1Image(model.expected(0).astype(np.float32), AFFINE).to_filename(own)
    summary = dlm.peak_inference(model.path, contrast=1, **QUICK).summary
    assert summary["source"]["largest_difference"] < 1e-5
    assert not summary["warnings"]
    put_images(model.images[::-1])
    with pytest.raises(dlm.InputError, match=r"differs from .*spmT_0001.*refit-differs"):
        dlm.peak_inference(model.path, contrast=1, **QUICK)


def test_flips_need_subjects_that_are_not_mixed(tmp_path):
    mixed = Model(tmp_path / "a", MIXING)
    with pytest.raises(dlm.InputError, match="mixes different subjects"):
        dlm.peak_inference(mixed.path, method="flips", **QUICK)
    summary = dlm.peak_inference(mixed.path, contrast=1, **QUICK).summary
    assert "flips" not in summary
    assert any("Gaussian theory alone" in note and "mixes" in note for note in summary["notes"])
    pairs = Model(tmp_path / "b", np.kron(np.eye(6), [[1, 0.3], [0.3, 1]]))
    result = dlm.peak_inference(pairs.path, contrast=1, method="flips", **QUICK)
    assert result.summary["flips"]["n_maps"] == 2**6


def test_moved_images_are_found_but_never_guessed(tmp_path):
    model = Model(tmp_path / "study")
    store = tmp_path / "store"
    shutil.move(model.root / "first", store / "x" / "kept")
    with pytest.raises(dlm.InputError, match=r"12 of the 12 images.*s00.*--data-root"):
        dlm.peak_inference(model.path, **QUICK)
    model.check(dlm.peak_inference(model.path, data_root=store, **QUICK))
    shutil.copytree(store / "x", store / "y")
    with pytest.raises(dlm.InputError, match=r"could be those in any of .*kept.*kept"):
        dlm.peak_inference(model.path, data_root=store, **QUICK)
    (store / "y" / "kept" / "s07" / "con_0001.nii").unlink()
    with pytest.raises(dlm.InputError, match=r"1 of the 12 images.*s07"):
        dlm.peak_inference(model.path, data_root=store / "y", **QUICK)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda m: m.spm["xX"].pop("erdf") and m.save(), "not been estimated"),
        (lambda m: m.spm.update(Sess={"row": 1}) or m.save(), "first-level"),
        (lambda m: m.spm.pop("xY") and m.save(), "not a whole SPM model"),
        (lambda m: m.path.write_bytes(m.path.read_bytes()[:900]), "truncated"),
        (lambda m: io.savemat(m.path, {"matlabbatch": 1}), "holds no SPM model"),
    ],
)
def test_what_is_no_finished_group_model_is_refused(tmp_path, refused, spoil, cause):
    model = Model(tmp_path)
    spoil(model)
    assert cause in refused("run", model.path)


def write_hdf5(parent, name, value):
    """As MATLAB's version 7.3 lays out structs, cells, text and sparse matrices."""

    def references(group, key, items):
        store = parent.file.require_group("#refs#")
        made = [write_hdf5(store, str(len(store)), item).ref for item in items]
        return group.create_dataset(key, data=np.array([made], h5py.ref_dtype))

    if isinstance(value, dict) or getattr(getattr(value, "dtype", None), "names", None):
        node, kind = parent.create_group(name), "struct"
        for key in value if isinstance(value, dict) else value.dtype.names:
            (write_hdf5 if isinstance(value, dict) else references)(node, key, value[key])
    elif sparse.issparse(value):
        node, kind = parent.create_group(name), "double"
        node.update(data=value.data, ir=value.indices, jc=value.indptr)
        node.attrs["MATLAB_sparse"] = value.shape[0]
    elif isinstance(value, str):
        codes = np.array([[ord(letter)] for letter in value], np.uint16)
        node, kind = parent.create_dataset(name, data=codes), "char"
    elif np.asarray(value).dtype == object:
        node, kind = references(parent, name, value), "cell"
    else:
        node, kind = parent.create_dataset(name, data=np.atleast_2d(value).T), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def test_version_7_3(tmp_path):
    model = Model(tmp_path, UNEQUAL)
    with h5py.File(model.path, "w", userblock_size=512) as file:
        write_hdf5(file, "SPM", model.spm)
    with model.path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    model.check(dlm.peak_inference(model.path, no_assumption_check=True, **QUICK))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["group_ols", "covariate", "non_sphericity", "group_wls_mfx"])
def test_real_models_after_a_move(tmp_path, name):
    if "NIPYPE_DLM_SPM_DIR" not in os.environ:
        pytest.skip("NIPYPE_DLM_SPM_DIR is not set")
    path = tmp_path / "group" / "SPM.mat"
    path.parent.mkdir()
    shutil.copyfile(Path(os.environ["NIPYPE_DLM_SPM_DIR"], f"spm_{name}", "SPM.mat"), path)
    nib.Nifti1Image(np.ones(SHAPE, np.uint8), AFFINE).to_filename(path.with_name("mask.nii"))
    spm = io.loadmat(path, simplify_cells=True)["SPM"]
    recorded = [Path(text.strip().removesuffix(",1")) for text in spm["xY"]["P"]]
    data = put_images([tmp_path.joinpath(*one.parts[-4:]) for one in recorded])
    design = sparse.csc_array(spm["xX"]["X"].reshape(len(data), -1)).toarray()
    defined = spm["xCon"] if isinstance(spm["xCon"], list) else [spm["xCon"]]
    numbers = [str(number + 1) for number in range(len(defined))]
    results = dlm.peak_inference(path, contrast=numbers, **QUICK)
    for contrast, result in zip(defined, results.values(), strict=True):
        weights = np.reshape(contrast["c"], (design.shape[1], -1)).T
        whitening = spm["xX"]["W"].toarray()
        expected = spms_statistic(
            data, design, weights, contrast["STAT"], whitening, np.eye(len(data))
        )
        np.testing.assert_allclose(result.stat_img.get_fdata().ravel(), expected, 1e-6, 1e-8)
        assert result.summary["statistic"]["df"][-1] == round(spm["xX"]["erdf"])


@pytest.mark.slow
def test_the_command_parses_the_model_once_and_again_if_it_changes(tmp_path, cli, monkeypatch):
    model = Model(tmp_path)
    parsed = []
    loadmat = io.loadmat

    def counted(path, **options):
        parsed.append(path)
        return loadmat(path, **options)

    monkeypatch.setattr(io, "loadmat", counted)
    assert len(cli("run", model.path, "--rtol", 0.2)) == 2
    assert len(parsed) == 1
    model.spm["xCon"] = model.spm["xCon"][:1]
    model.save()
    assert dlm.peak_inference(model.path, **QUICK).label == "aGtB"
