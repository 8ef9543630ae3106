"""A whole study by the command, from Python and as a workflow; and its folder."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from bids_studies import FLAGS, QUICK, Bids, assert_map, dataset, model_file
from nipype import Function, Node, Workflow
from scipy import stats
from spheres import cifti, cortex_axis, gifti, save
from studies import described, said

import nipype_dlm as dlm
from nipype_dlm.cli import main
from nipype_dlm.cli.parser import parse
from nipype_dlm.workflows import init_bids_wf, init_second_level_wf

APP = ["bids", "out", "group", "--derivatives", "fit", *FLAGS]


def files_in(folder):
    paths = [path for path in Path(folder).rglob("*") if path.is_file()]
    names = {path.relative_to(folder).as_posix(): path for path in paths}
    return {name: path.read_bytes() for name, path in names.items() if ".nipype-dlm" not in name}


@pytest.mark.parametrize(
    "words",
    [
        "bids out group --derivatives d",
        "bids out dataset --derivatives d",
        "--two-sided bids out group --derivatives d",
        "study bids out group --derivatives d",
        "demo out group --derivatives d",
        "study out group --derivatives d",
    ],
)
def test_the_bids_app_call(words):
    for name in ("demo", "study"):
        Path(name).mkdir()
    found = parse(words.split())
    assert (found.subcommand, found.out, found.derivatives) == ("study", "out", ["d"])


@pytest.mark.parametrize(
    "words", ["run a --out group", "run a b --formula group --out o", "demo --out group"]
)
def test_other_calls_may_have_the_word_group(words):
    Path(words.split()[0]).mkdir()
    assert parse(words.split()).subcommand == words.split()[0]


def test_without_a_model_each_mean_is_tested_by_task_and_session(bids):
    values = {}
    for name in ("ses-1_task-x", "ses-2_task-x", "ses-1_task-y"):
        runs = [bids.maps(f"{name}_run-{run}_space-S_contrast-a", "run") for run in (1, 2)]
        values[f"{name}_a"] = sum(runs) / 2
    bids.maps("contrast-a", "subject")
    for stat in ("effect", "F"):
        bids.maps("ses-1_task-x_run-1_space-S_contrast-any", "run", stat=stat)
    results = described(bids.analyse())
    assert results.keys() == values.keys()
    for key, result in results.items():
        assert_map(result, values[key])
        assert not said(result)
        assert "F tests (any)" in said(result, "notes")
    results.save("out")
    assert Path("out/ses-2_task-x_space-S_contrast-a_stat-t_statmap.nii.gz").exists()
    assert list(dlm.load_results("out")) == list(results)
    assert list(bids.analyse(task="y")) == ["a"]


def test_runs_options_apply_to_every_analysis(bids):
    values = {name: bids.maps(f"contrast-{name}") for name in "abc"}
    results = bids.analyse(
        formula="age",
        contrast="age",
        two_sided=True,
        input_contrast=["a", "c"],
        participant_label=["02", "sub-03", *map(str, range(4, 13))],
    )
    assert list(results) == ["aAge", "cAge"]
    for label, result in results.items():
        matrix = np.column_stack([bids.table["age"], np.ones(12)])
        assert_map(result, values[label[0]][1:], matrix[1:], [1, 0])
        assert result.is_two_sided
        assert not said(result)


def test_participants_tsv_may_be_absent_but_must_not_lack_anyone(bids):
    values = bids.maps("contrast-a", people=slice(11))
    bids.table = bids.table[1:]
    bids.save_table()
    with pytest.raises(dlm.InputError, match=r"no participant_id matches .*sub-01"):
        bids.analyse()
    Path("bids/participants.tsv").unlink()
    Path("bids/sub-12").mkdir()
    (result,) = bids.analyse().values()
    assert_map(result, values[:11])
    assert "sub-12" in said(result)
    with pytest.raises(dlm.InputError, match="no participant 77"):
        bids.analyse(participant_label=["01", "77"])


def test_families_in_participants_tsv(bids):
    bids.maps("contrast-a")
    bids.table["family"] = [f"f{number // 2}" for number in range(12)]
    bids.save_table()
    assert bids.analyse(blocks="family")["a"].summary["flips"]["n_maps"] == 2**6


@pytest.mark.slow
def test_three_routes_give_the_same_files(bids):
    for name in "ab":
        bids.maps(f"task-x_contrast-{name}", "subject")
    model = model_file(dataset(), dataset(name="by group", group_by=["contrast", "group"]))
    assert main([*APP, "--model", model, "--no-report", "--save-residuals"]) == 0
    bids.analyse(model, save_residuals=True).save("api")
    loaded = dlm.load_results("out").values()
    dlm.PeakResults([replace(result, has_report=False) for result in loaded]).save("again")
    inner = init_bids_wf("bids", "fit", model, out_dir="wf", save_residuals=True, **QUICK)
    count = Node(
        Function(function="def count(files): return len(files)", input_names=["files"]), "count"
    )
    outer = Workflow("outer", base_dir="work")
    outer.connect(inner, "outputnode.peaks_files", count, "files")
    outer.config["execution"]["poll_sleep_duration"] = 0.05
    nodes = outer.run("MultiProc", {"n_procs": 2})
    assert [node.result.outputs.out for node in nodes if node.name == "count"] == [6]

    def without_command(files):
        return {name: re.sub(rb'\s*"command": .*', b"", own) for name, own in files.items()}

    expected = without_command(files_in("out"))
    assert "node-byGroup/task-x_group-patient_contrast-b_peaks.tsv" in expected
    assert "node-group/task-x_contrast-a/stat-errorts_statmap.nii.gz" in expected
    for folder in ("api", "wf", "again"):
        assert without_command(files_in(folder)) == expected, folder


@pytest.mark.slow
def test_a_refusal_loses_no_other_analysis(bids, capsys):
    bids.maps("contrast-a")
    bids.maps("contrast-b")
    bids.maps("contrast-few", people=slice(2))
    assert main([*APP, "--participant-label", *bids.ids[:11]]) == 2
    printed = capsys.readouterr()
    assert "Of 3 analyses, 1 could not be done" in printed.err
    assert "- contrast-few: Too few subjects" in printed.err
    results = dlm.load_results("out")
    assert (list(results), results.refused) == (["a", "b"], ["contrast-few"])
    assert results["a"].summary["contrast"]["n_in_run"] == 2
    overview = Path("out/report.html").read_text()
    assert "<li>contrast-few</li>" in overview
    assert overview.count("11 images of 11 people") == overview.count("data:image/svg") == 2
    for page in Path("out").rglob("report.html"):
        text = page.read_text().split("<script")[0]
        assert "sub-" not in text
        assert str(Path.cwd()) not in text
        for link in re.findall(r'<a href="([^"#]+)', text):
            assert (page.parent / link).is_file()

    workflow = init_second_level_wf("fit", input_contrast=["a", "few"], out_dir="wf", **QUICK)
    workflow.config["execution"]["crashdump_dir"] = str(Path.cwd())
    with pytest.raises(RuntimeError, match="contrast-few: Too few subjects"):
        workflow.run()
    assert list(dlm.load_results("wf")) == ["a"]


def test_if_all_are_refused_nothing_is_written(bids, capsys):
    for name in "ab":
        bids.maps(f"contrast-{name}")
    assert main([*APP, "--mask", "absent.nii", "--plugin", "Linear"]) == 2
    assert capsys.readouterr().err.count("absent.nii does not exist") == 1
    assert not Path("out").exists()


@pytest.mark.slow
def test_the_cache_sees_a_changed_map_table_or_model(bids):
    words = [*APP, "--model", "model.json", "--no-report", "--work-dir", "work"]
    for change in ("nothing", "map", "table", "model"):
        if change in ("nothing", "map"):
            values = bids.maps("contrast-a", "subject")
        if change == "table":
            bids.table.loc[6, "age"] += 5
            bids.save_table()
        model_file(
            dataset(
                ["age"] if change == "model" else ["age", 1], DummyContrasts={"Contrasts": ["age"]}
            )
        )
        assert main([*words, "--accept", "no-intercept"]) == 0
        matrix = np.column_stack([bids.table["age"], np.full(12, change != "model")])
        assert_map(dlm.load_results("out")["aAge"], values, matrix, [1, 0])


def test_a_folder_holds_one_run_and_loses_none(bids, baseline):
    for name in "ab":
        bids.maps(f"contrast-{name}", "subject")
    both = bids.analyse(model_file(dataset()))
    both.save("out")
    first = files_in("out")
    both.save("out")
    assert files_in("out") == first
    with pytest.warns(dlm.AnalysisWarning, match="earlier-1"):
        bids.analyse(input_contrast="a").save("out")
    assert files_in("out/earlier-1") == first
    assert not Path("out/node-group").exists()
    assert list(dlm.load_results("out")) == ["a"]
    with pytest.warns(dlm.AnalysisWarning, match="earlier-2"):
        baseline.save("out")
    assert list(dlm.load_results("out")) == ["intercept"]
    assert list(dlm.load_results("out/earlier-2")) == ["a"]


def test_a_file_that_is_not_ours_is_refused_before_the_work(bids):
    bids.maps("contrast-a")
    Path("out").mkdir()
    Path("out/report.html").write_text("mine")
    with pytest.raises(dlm.InputError, match=r"report\.html, which nipype_dlm did not write"):
        init_bids_wf("bids", "fit", out_dir="out")


def test_a_manifest_cannot_reach_outside_its_folder(bids):
    bids.maps("contrast-a")
    results = bids.analyse()
    results.save("out")
    Path("mine.txt").write_text("mine")
    manifest = json.loads(Path("out/.nipype-dlm/manifest.json").read_text())
    manifest["files"] |= dict.fromkeys(["../mine.txt", str(Path("mine.txt").absolute())], "0")
    Path("out/.nipype-dlm/manifest.json").write_text(json.dumps(manifest))
    bids.analyse(seed=1).save("out")
    assert Path("mine.txt").read_text() == "mine"


@pytest.mark.slow
def test_the_report_is_made_again_and_names_stay_text(bids, capsys):
    bids.maps("contrast-a", "subject")
    bids.analyse(model_file(dataset(name="../<b>x</b>"))).save("out")
    shutil.move("out", "moved")
    assert main(["report", "moved", "--figures", "pdf"]) == 0
    assert list(Path("moved").glob("node-*/contrast-a/figures/contrast-a_glass.pdf"))
    for page in Path("moved").rglob("report.html"):
        assert "../&lt;b&gt;x&lt;/b&gt;" in page.read_text()
        assert "<b>x</b>" not in page.read_text()
    (node,) = Path("moved").glob("node-*")
    assert main(["report", str(node)]) == 2
    assert "Give the folder above it" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gifti", "cifti"])
def test_surfaces(spheres, kind):
    bids = Bids()
    bids.maps("space-MNI_contrast-a")
    for number, who in enumerate(bids.ids):
        for run, shift in ((1, 1), (2, -1)):
            values = spheres.both[number] + shift * spheres.both[number - 1][::-1] / 2
            for name, sign in (("a", 1), ("b", -1)):
                start = f"fit/{who}/{who}_run-{run}_space-sphere"
                end = f"contrast-{name}_stat-effect_statmap"
                if kind == "cifti":
                    save(cifti(sign * values, cortex_axis()), f"{start}_{end}.dscalar.nii")
                for side, half in zip("LR", np.split(sign * values, 2), strict=True):
                    if kind == "gifti":
                        save(gifti(half, side), f"{start}_hemi-{side}_{end}.func.gii")
    words = [*APP, "--no-assumption-check", "--mesh", *spheres.mesh_files(), "--save-residuals"]
    assert main(words) == 0
    results = dlm.load_results("out")
    t = stats.ttest_1samp(spheres.both, 0).statistic
    for name, sign in (("a", 1), ("b", -1)):
        files = sorted(Path("out").glob(f"space-sphere_contrast-{name}_*stat-t_statmap*"))
        read = [
            nib.load(file).get_fdata() if kind == "cifti" else nib.load(file).agg_data()
            for file in files
        ]
        np.testing.assert_allclose(np.ravel(read), sign * t, rtol=1e-3, atol=1e-4)
        assert results[name].summary["contrast"]["n_sets"] == 1
    assert not list(Path("out").rglob("report-error.txt"))


def test_one_pipelines_maps_say_nothing_of_anothers(bids):
    bids.maps("contrast-a", "subject")
    values = bids.maps("task-y_contrast-a")
    assert len(bids.analyse()) == 2
    assert_map(bids.analyse(task="y")["a"], values)


def test_pooled_sessions_are_tested_only_if_asked_for(bids):
    for session in (1, 2):
        bids.maps(f"ses-{session}_contrast-a", "session")
    pooled = bids.maps("contrast-a", "subject")
    with pytest.raises(dlm.InputError, match=r"--select ses=1\|2\|none"):
        dlm.peak_inference("fit")
    (result,) = bids.analyse(select={"node": "subject", "stat": "effect"}).values()
    assert_map(result, pooled)
    assert "the sessions 1, 2 are in one analysis" in said(result, "notes")


def test_a_contrast_that_is_only_on_surfaces_is_not_passed_over(bids, spheres):
    bids.maps("contrast-a")
    for who, values in zip(bids.ids, spheres.both, strict=True):
        save(cifti(values, cortex_axis()), f"fit/{who}_contrast-b_stat-effect_statmap.dscalar.nii")
    with pytest.warns(dlm.AnalysisWarning, match="--mesh"):
        assert bids.analyse().refused == ["contrast-b"]


def test_one_tasks_runs_say_nothing_of_another_task(bids):
    for session in (1, 2):
        bids.maps(f"ses-{session}_task-x_run-1_contrast-a", "run")
    other = bids.maps("task-y_contrast-a", "subject")
    results = bids.analyse()
    assert list(results) == ["task-y_a", "ses-1_task-x_a", "ses-2_task-x_a"]
    assert_map(results["task-y_a"], other)
    assert "sessions" not in said(results["task-y_a"], "notes")


def test_a_covariate_may_differ_by_session(bids):
    runs = [[bids.maps(f"ses-{ses}_run-{run}_contrast-a") for run in (1, 2)] for ses in (1, 2)]
    scores = np.random.default_rng(1).normal(size=(2, 12))
    table = pd.concat([bids.table.assign(session=f"ses-{n + 1}", score=scores[n]) for n in (0, 1)])
    results = bids.analyse(design=table, formula="score", contrast="score")
    for result, own, score in zip(results.values(), runs, scores, strict=True):
        assert not result.summary["warnings"]
        assert_map(result, sum(own) / 2, np.column_stack([score, np.ones(12)]), [1, 0])
    with pytest.raises(dlm.InputError, match=r"no participant_id matches .*sub-01_ses-1"):
        bids.analyse(design=table[1:], formula="score", contrast="score", select={"ses": "1"})


@pytest.mark.slow
def test_every_analysis_gets_its_region_tfce_and_texts(bids):
    for name in ("a", "b"):
        bids.maps(f"contrast-{name}")
    options = {"region": (12, 12, 9, 12), "tfce": True, "cluster_threshold": 0.01}
    flags = ["--region", "12,12,9,12", "--tfce", "--cluster-threshold", "0.01", "--n-procs", "1"]
    assert main(["bids", "out", "group", "--derivatives", "fit", *FLAGS, *flags]) == 0
    saved, expected = dlm.load_results("out")["b"], bids.analyse(**options)["b"]
    pd.testing.assert_frame_equal(saved.peaks, expected.peaks)
    assert saved.logp_imgs.keys() == {"fwe", "tfce", "clusterSize", "clusterMass"}
    text = Path("out/contrast-b/contrast-b_desc-fwe_results.txt").read_text()
    assert text == dlm.report.results_text(expected, "fwe") + "\n"
    assert "a sphere of 12 mm radius at (12, 12, 9) mm" in text


def test_the_methods_say_what_is_not_corrected_over_the_contrasts(bids):
    bids.maps("contrast-a")
    bids.maps("contrast-b")
    limit = "The tests by clusters and by TFCE were corrected within this contrast only."
    assert limit in dlm.report.methods_text(bids.analyse(tfce=True, cluster_threshold=0.01)["a"])
    assert "this contrast only" not in dlm.report.methods_text(bids.analyse()["a"])


def test_nobody_gets_the_row_of_someone_elses_session(bids):
    bids.maps("ses-1_contrast-a", people=slice(6))
    bids.maps("ses-2_contrast-a", people=slice(6, 12))
    own = bids.table.assign(session=["ses-1"] * 6 + ["ses-2"] * 5 + ["ses-1"])
    table = pd.concat([own, bids.table.assign(session="ses-3")])
    with pytest.raises(dlm.InputError, match="sub-12_ses-2"):
        dlm.peak_inference(
            "fit", design=table, formula="age", contrast="age", allow_extra_rows=True
        )
