"""Contrasts that lie between participants, against SciPy on one value per participant."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from studies import Study, assert_same_peaks, doubted, said

import nipype_dlm as dlm
from nipype_dlm.inputs.designs import load_design

N_PEOPLE, N_CONTROLS = 9, 4
FORMULAS = [None, "participant_id + group * condition", "group * condition", "group + condition"]


class Paired:
    """Participants who differ far more from each other than from visit to visit."""

    def __init__(self, folder):
        study = Study(folder, n=3 * N_PEOPLE, shape=(8, 9, 8))
        own, first, second = np.split(study.data.astype(float), 3, axis=-1)
        self.pre = 3 * own + first
        self.post = 3 * own + second
        self.means = (self.pre + self.post) / 2
        rows = [
            (study.save(values[..., n], f"visits/sub-{n + 1}_{name}.nii"), f"sub-{n + 1}", name)
            for name, values in {"pre": self.pre, "post": self.post}.items()
            for n in range(N_PEOPLE)
        ]
        self.table = pd.DataFrame(rows, columns=["file", "participant_id", "condition"])
        groups = ["control"] * N_CONTROLS + ["patient"] * (N_PEOPLE - N_CONTROLS)
        self.mixed = self.table.assign(group=groups * 2)

    def analyse(self, design, contrast, files=None, **options):
        files = list(design["file"]) if files is None else files
        return dlm.peak_inference(files, None, design, contrast, rtol=0.2, **options)


@pytest.fixture(scope="module")
def paired(tmp_path_factory):
    return Paired(tmp_path_factory.mktemp("paired"))


def assert_is(result, test):
    np.testing.assert_allclose(result.stat_img.get_fdata(), test.statistic, rtol=1e-6, atol=1e-8)
    assert result.summary["statistic"]["df"] == [np.ravel(test.df)[0]]


def one_sample(values):
    return stats.ttest_1samp(values, 0, axis=-1)


def two_sample(values):
    return stats.ttest_ind(values[..., N_CONTROLS:], values[..., :N_CONTROLS], axis=-1)


@pytest.mark.parametrize(
    "formula",
    [None, "participant_id + condition", "condition + C(participant_id, contr.sum)", "condition"],
)
def test_a_condition_and_the_mean(paired, formula):
    contrasts = {"post": "post", "mean": "mean", "odd": "post - pre / 2", "low": "-pre"}
    results = paired.analyse(paired.table, contrasts, formula=formula)
    assert_is(results["post"], one_sample(paired.post))
    assert_is(results["mean"], one_sample(paired.means))
    assert_is(results["odd"], one_sample(paired.post - paired.pre / 2))
    assert_is(results["low"], one_sample(-paired.pre))
    np.testing.assert_allclose(results["post"].effect_img.get_fdata(), paired.post.mean(-1))
    assert said(results["post"]) == ""
    assert "one value for each of 9" in said(results["post"], "notes")


def test_the_p_values_are_those_of_the_values_themselves(paired):
    together = paired.analyse(paired.table, ["post - pre", "post"])
    alone = dlm.peak_inference(list(paired.table["file"][N_PEOPLE:]), rtol=0.2)
    assert_same_peaks(together["post"].peaks.drop(columns="p_fwe_run"), alone.peaks, rtol=1e-5)
    assert_is(together["postMinusPre"], stats.ttest_rel(paired.post, paired.pre, axis=-1))


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_group_effect_in_a_mixed_design(paired, formula):
    results = paired.analyse(paired.mixed, ["t=patient > control", "f=F:group"], formula=formula)
    assert_is(results["t"], two_sample(paired.means))
    expected = two_sample(paired.means).statistic ** 2
    np.testing.assert_allclose(results["f"].stat_img.get_fdata(), expected, rtol=1e-6, atol=1e-8)


def test_an_interaction_and_a_group_effect_in_one_condition(paired):
    contrasts = {"both": "F:group:condition", "post": "group[T.patient]"}
    results = paired.analyse(paired.mixed, contrasts, formula=FORMULAS[1])
    expected = two_sample(paired.post - paired.pre).statistic ** 2
    np.testing.assert_allclose(results["both"].stat_img.get_fdata(), expected, rtol=1e-6, atol=1e-8)
    assert_is(results["post"], two_sample(paired.post))


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("contrast", ["patient - control + post - pre", "pre; post"])
def test_a_mixture_of_both_levels_is_refused(paired, formula, contrast):
    with pytest.raises(dlm.InputError, match=r"mixes effects within and between.*--contrast"):
        load_design(list(paired.mixed["file"]), paired.mixed, formula, contrast)


def test_a_participant_who_lacks_a_visit(paired):
    results = paired.analyse(paired.table.drop(index=0), ["post", "pre"])
    assert_is(results["post"], one_sample(paired.post))
    assert_is(results["pre"], one_sample(paired.pre[..., 1:]))
    assert "lack an image of a condition that it needs: sub-1." in said(results["pre"])


def test_a_bare_matrix_with_a_column_for_each_participant(paired):
    matrix = np.column_stack([np.repeat([-1, 1], N_PEOPLE), np.tile(np.eye(N_PEOPLE), (2, 1))])
    unnamed = Study("unnamed", n=2).images(np.concatenate([paired.pre, paired.post], axis=-1))
    groups = np.repeat([-1 / N_CONTROLS, 1 / 5], [N_CONTROLS, 5])
    contrasts = {"mean": [0, *np.ones(9)], "post": [9, *np.ones(9)], "groups": [0, *groups]}
    results = paired.analyse(matrix, contrasts, unnamed)
    assert_is(results["mean"], one_sample(paired.means))
    assert_is(results["post"], one_sample(paired.post))
    assert_is(results["groups"], two_sample(paired.means))


def test_without_a_table_the_files_labels_tell_who_repeats(paired):
    assert_is(paired.analyse(None, None, list(paired.table["file"])), one_sample(paired.means))
    maybe_others = [f"/site{site}/sub-{n}.nii" for site in "AB" for n in range(5)]
    design = load_design(maybe_others)
    assert design.contrasts[0].transformed is None
    assert "as independent" in doubted(design.summaries[0], "repeated-people")


def test_sites_in_a_bare_matrix_are_not_taken_for_participants():
    matrix = np.column_stack([np.repeat(np.eye(5), 4, axis=0), np.tile([0, 0, 1, 1], 5)])
    design = load_design([f"image {n}" for n in range(20)], matrix, contrast="mean")
    assert design.contrasts[0].transformed is None


@pytest.mark.slow
@given(st.permutations(range(2 * N_PEOPLE)))
def test_the_values_do_not_depend_on_the_order_of_the_images(paired, order):
    table = paired.mixed.iloc[order]
    (contrast,) = load_design(list(table["file"]), table, None, "post").contrasts
    expected = [
        (table["participant_id"] == who) & (table["condition"] == "post")
        for who in contrast.transformed.row_names
    ]
    np.testing.assert_allclose(contrast.transformed.transform.toarray(), expected, atol=1e-12)


@pytest.mark.slow
def test_the_command_gives_each_contrast_its_own_noise(paired, cli):
    paired.mixed.to_csv("visits.tsv", sep="\t", index=False)
    contrasts = ["post - pre", "patient - control"]
    expected = paired.analyse(paired.mixed, contrasts, cluster_threshold=0.01)
    results = cli(
        *("run", *paired.mixed["file"], "--design", "visits.tsv", "--rtol", 0.2),
        *("--cluster-threshold", 0.01, *(f"--contrast={text}" for text in contrasts)),
        report=True,
    )
    for label, result in results.items():
        assert_same_peaks(result.peaks, expected[label].peaks, rtol=0)
        assert result.covariance.info["df"] == result.summary["statistic"]["df"][0]
    assert "one value for each of 9 participants" in Path("out/report.html").read_text()


class Repeats:
    """Three scans of each condition. No mean effect, but each person responds in their own way."""

    def __init__(self, folder):
        study = Study(folder, n=8 * N_PEOPLE, shape=(8, 9, 8))
        own_pre, own_post, *noise = np.split(study.data.astype(float), 8, axis=-1)
        self.scans = {
            "pre": [2 * own_pre + one for one in noise[:3]],
            "post": [2 * own_post + one for one in noise[3:]],
        }
        rows = [
            (study.save(scan[..., n], f"scans/sub-{n + 1}_{name}{k}.nii"), f"sub-{n + 1}", name)
            for name, scans in self.scans.items()
            for k, scan in enumerate(scans)
            for n in range(N_PEOPLE)
        ]
        self.table = pd.DataFrame(rows, columns=["file", "participant_id", "condition"])

    def analyse(self, table, contrast="post - pre", **options):
        return dlm.peak_inference(list(table["file"]), None, table, contrast, rtol=0.2, **options)


@pytest.fixture(scope="module")
def repeats(tmp_path_factory):
    return Repeats(tmp_path_factory.mktemp("repeats"))


@pytest.mark.parametrize("flips", [0, 5000])
def test_repeats_of_a_condition_give_the_paired_test_of_their_means(repeats, flips):
    # The first person lacks one scan, and counts as much as the others.
    result = repeats.analyse(repeats.table[1:], flips=flips)
    pre, post = (np.mean(scans, axis=0) for scans in repeats.scans.values())
    pre[..., 0] = np.mean(repeats.scans["pre"][1:], axis=0)[..., 0]
    assert_is(result, one_sample(post - pre))
    peaks = result.peaks
    np.testing.assert_allclose(peaks["cohens_d"], peaks["stat"] / np.sqrt(N_PEOPLE))
    np.testing.assert_allclose(peaks["p_voxel"], stats.t.sf(peaks["stat"], N_PEOPLE - 1))
    text = dlm.report.methods_text(result)
    assert "images of each tested condition" in text
    assert f"to {2 * N_PEOPLE} contrast images" in text


def test_the_noise_of_each_mean_is_saved_and_loaded(repeats, tmp_path):
    result = repeats.analyse(repeats.table, no_report=True)
    result.save(tmp_path)
    (loaded,) = dlm.load_results(tmp_path).values()
    spread = result.summary["model"]["residual_spread"]
    assert len(spread) == 2 * N_PEOPLE
    assert loaded.summary["model"]["residual_spread"] == spread


def test_repeats_do_not_make_up_for_too_few_people(repeats):
    two = repeats.table[repeats.table["participant_id"].isin(["sub-1", "sub-2"])]
    with pytest.raises(dlm.InputError, match="cannot test it on those of 2 participants"):
        repeats.analyse(two)


def test_a_slope_along_the_repeats_keeps_them_all(repeats):
    table = repeats.table.assign(dose=np.random.default_rng(0).normal(size=len(repeats.table)))
    design = load_design(list(table["file"]), table, contrast=["dose", "post - pre"])
    assert [design.model_of(one).df for one in design.contrasts] == [43, 7]


@pytest.mark.parametrize(
    ("formula", "contrast", "df"),
    [
        ("participant_id + condition + C(run)", "post - pre", 8),
        ("participant_id + condition + scanner", "post - pre", 7),
        ("participant_id + condition * motion", "post - pre", 6),
        ("participant_id + years", "years", 8),
        ("participant_id + condition * C(run)", "post - pre", 40),
    ],
)
def test_repeats_may_differ_in_what_is_not_tested(repeats, formula, contrast, df):
    rng = np.random.default_rng(0)
    n_rows = len(repeats.table)
    interval = np.resize(rng.uniform(1, 2, N_PEOPLE), n_rows)
    table = repeats.table.assign(
        run=np.arange(n_rows) // N_PEOPLE % 3,
        scanner=rng.choice(["A", "B"], n_rows),
        motion=rng.uniform(1, 2, n_rows),
        years=interval * (repeats.table["condition"] == "post"),
    )
    design = load_design(list(table["file"]), table, formula, contrast)
    assert design.model_of(design.contrasts[0]).df == df


@pytest.mark.parametrize("n_missing", [0, 3])
@pytest.mark.parametrize(
    ("formula", "contrast"),
    [
        ("x + z + xz", "xz"),
        ("v1 + v2 + v3", "v1"),
        ("v1 + v2 + v3", "v2 - v1"),
        ("x + visit", "x"),
        ("x + years", "x"),
        ("visit + square", "square"),
        ("a * b", "a[T.lo]"),
        ("C(a, contr.sum) * C(b, contr.sum)", "hi - lo"),
    ],
)
def test_different_conditions_are_not_taken_for_repeats(formula, contrast, n_missing):
    person, visit = np.divmod(np.arange(48), 4)
    x, z = np.divmod(visit, 2)
    table = pd.DataFrame({"participant_id": person + 1, "x": x, "z": z, "xz": x * z})
    table = table.assign(v1=visit == 1, v2=visit == 2, v3=visit == 3, visit=visit)
    table = table.assign(a=np.where(x, "lo", "hi"), b=np.where(z, "old", "new"))
    jitter = np.random.default_rng(0).normal(0, 0.1, len(table))
    table = table.assign(square=(visit - 1.5) ** 2, years=visit + jitter)
    table = table.drop(index=[0, 5, 10][:n_missing])
    images = [f"image {row}" for row in table.index]
    formula = f"participant_id + {formula}"
    design = load_design(images, table, formula, contrast, subject="participant_id")
    assert design.contrasts[0].transformed is None


def test_repeats_are_found_in_a_bare_matrix_of_unnamed_images(repeats):
    images = [nib.load(path) for path in repeats.table["file"]]
    stack = nib.concat_images(images)
    people = pd.get_dummies(repeats.table["participant_id"]).to_numpy(float)
    matrix = np.column_stack([np.where(repeats.table["condition"] == "post", 1, -1), people])
    result = dlm.peak_inference(stack, None, matrix, [1] + [0] * N_PEOPLE, rtol=0.2)
    pre, post = (np.mean(scans, axis=0) for scans in repeats.scans.values())
    assert_is(result, one_sample(post - pre))


def test_many_repeats_do_not_hide_a_column_of_families():
    person = np.repeat(np.arange(10), 12)
    table = pd.DataFrame({"participant_id": person + 1, "family": person // 2})
    table["condition"] = np.resize(["pre", "post"], len(table))
    images = [f"image {row}" for row in table.index]
    formula = "participant_id + condition"
    design = load_design(images, table, formula, "post - pre", subject="participant_id")
    assert design.small_groups["family"].tolist() == table["family"].tolist()


def test_people_who_stay_in_one_condition_keep_both_their_images(paired):
    changes = paired.table["participant_id"].isin(["sub-1", "sub-2", "sub-3"])
    table = paired.table.assign(condition=paired.table["condition"].where(changes, "pre"))
    design = load_design(list(table["file"]), table, contrast="post - pre")
    assert design.model_of(design.contrasts[0]).df == N_PEOPLE - 1
