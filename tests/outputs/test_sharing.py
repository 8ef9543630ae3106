"""What is passed round names no folder and no person."""

import base64
import gzip
import io
import json
import os
import re
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.surface import InMemoryMesh, PolyMesh, SurfaceImage
from PIL import Image
from studies import DATA, Study, as_saved, assert_same_peaks, said

import nipype_dlm as dlm
from nipype_dlm.cli import main
from nipype_dlm.errors import private
from nipype_dlm.outputs.anonymity import Roster, distinguishing_tails
from nipype_dlm.workflows import init_second_level_wf

PERSONAL = ("design.tsv", "_values.tsv", "_plotted.tsv")
QUICK = ["--rtol", 0.2, "--flips", 200]


def texts(folder="out"):
    """Each file's content, unpacked, and less the page's pictures and compressed data."""
    found = {}
    for path in filter(Path.is_file, Path(folder).rglob("*")):
        content = path.read_bytes()
        if path.suffix == ".gz":
            content = gzip.decompress(content)
        elif path.suffix == ".npz":
            with zipfile.ZipFile(path) as archive:
                content = b"".join(map(archive.read, archive.namelist()))
        found[path.name] = re.sub(r"[\w+/=\n]{300,}", "", content.decode("latin-1"))
    return found


def holders(word, folder="out"):
    return [name for name, text in texts(folder).items() if word in text]


def shared_holders(word, folder="out"):
    return [name for name in holders(word, folder) if not name.endswith(PERSONAL)]


def page_data():
    return json.loads(re.search(r"const REPORT = (.*);", Path("out/report.html").read_text())[1])


@pytest.fixture
def patients(tmp_path, monkeypatch):
    """Eight people twice: one image is noisy, one lacks a value, and a ninth was never scanned."""
    monkeypatch.setenv("LOGNAME", "annsmith")
    study = Study(tmp_path / "annsmith" / "secret trial", n=16)
    study.data[..., 4] *= 6

    def make(ids):
        rows = pd.DataFrame({"participant_id": np.repeat(ids, 2), "time": ["pre", "post"] * 9})
        rows["file"] = [f"scan{chr(97 + n)}x.nii" for n in range(18)]
        rows["dose"] = np.random.default_rng(0).uniform(20, 60, 18).round(4)
        rows.loc[7, "dose"] = np.nan
        rows.to_csv(study.folder / "t.tsv", sep="\t", index=False)
        paths = [study.save(study.data[..., n], rows["file"][n]) for n in range(16)]
        words = ["run", *paths, "--design", study.folder / "t.tsv", "--mask", study.mask_path]
        words += ["--formula", "participant_id + time + dose", "--contrast", "dose"]
        words += ["--contrast", "post", "--allow-extra-rows", "--drop-incomplete", *QUICK]
        return rows, words

    return make


@pytest.mark.parametrize("spelling", ["sub-K{}", "{}", "Müller {}"])
def test_only_the_tables_of_people_name_them(patients, cli, capsys, tmp_path, spelling):
    ids = [spelling.format(7310541 + 7 * n) for n in range(9)]
    rows, words = patients(ids)
    results = cli(*words, "--work-dir", tmp_path / "annsmith" / "work", report=True)
    printed = capsys.readouterr().err
    assert rows["file"][4] in printed
    assert f"were left out ({ids[3]})" in printed
    for folder in ("annsmith", "secret", str(tmp_path.parent)):
        assert holders(folder) == []
    numbers = [who[-7:] for who in ids]
    for secret in [*numbers, *rows["file"], *map(str, rows["dose"].dropna())]:
        assert shared_holders(secret) == []
    assert "design.tsv" in holders(numbers[0])
    assert holders(numbers[-1]) == holders(rows["file"][17]) == []
    assert re.search(r"The residuals of [^<]*design row 5\b", Path("out/report.html").read_text())
    assert page_data()["contrasts"][0]["plot"]["names"][4] == "row 5"
    assert pd.read_table("out/design.tsv")["image"][4] == rows["file"][4]
    assert rows["file"][4] in said(results["dose"])


def test_ids_on_request_also_after_the_folder_has_moved(patients, cli):
    ids = [f"sub-K{510 + 7 * n}" for n in range(9)]
    _, words = patients(ids)
    expected = cli(*words, "--report-ids", report=True)
    assert shared_holders(ids[0]) == ["report.html"]
    assert holders("annsmith") == []
    named = Path("out/report.html").read_bytes()
    shutil.rmtree("annsmith")
    Path("out").rename("moved")
    assert main(["report", "moved"]) == 0
    assert shared_holders(ids[0], "moved") == []
    assert main(["report", "moved", "--report-ids"]) == 0
    assert Path("moved/report.html").read_bytes() == named
    assert dlm.load_results("moved")["post"].summary == expected["post"].summary


def test_what_is_published_opens_without_the_tables_of_people(patients, cli):
    expected = cli(*patients([f"sub-K{n}" for n in range(9)])[1])
    for path in Path("out").iterdir():
        if path.name.endswith(PERSONAL):
            path.unlink()
    assert main(["report", "out"]) == 0
    assert_same_peaks(dlm.load_results("out")["post"].peaks, expected["post"].peaks, rtol=0)


def test_the_report_of_an_earlier_releases_results_names_nobody():
    shutil.copytree(DATA / "format-1-people", "out")
    ids = [f"H{4100 + 37 * n}" for n in range(11)]
    assert all("contrast-post_summary.json" in holders(word) for word in [*ids, "annsmith"])
    assert main(["report", "out"]) == 0
    dlm.load_results("out").save("again")
    for word in [*ids, "annsmith"]:
        assert "report.html" not in holders(word)
        assert shared_holders(word, "again") == []


def test_the_page_does_not_hold_a_nuisance_covariate(study):
    def analysed(**options):
        model = {"formula": "age + group", "rtol": 0.2, "flips": 200}
        dlm.peak_inference(study.paths, None, study.table, "age", **model, **options).save("out")
        page = Path("out/report.html").read_text()
        encoded = re.search(r'base64,([^"]*)" alt="The design matrix', page)[1]
        picture = np.asarray(Image.open(io.BytesIO(base64.b64decode(encoded))).convert("L"))
        # Down the middle of the last column, which is the group's.
        height, width = picture.shape
        return np.ptp(picture[height // 10 : height // 2, int(0.7 * width)])

    assert analysed(report_ids=True) > 30
    assert analysed() == 0
    plot = page_data()["contrasts"][0]["plot"]
    of_each = [key for key, value in plot.items() if isinstance(value, list) and len(value) == 12]
    assert of_each == ["names", "person", "group", "covariateSteps"]
    assert set(plot["group"]) == {0}
    # The corrected line is that of images from which the excess has been taken out.
    others = np.column_stack([np.ones(12), study.table["group"] == "patient"])
    age = study.table["age"].to_numpy()
    own_part = age - others @ np.linalg.lstsq(others, age)[0]
    ((_, slope),) = plot["shifts"]
    assert slope == pytest.approx(np.polyfit(age, own_part, 1)[0], rel=1e-3)


def test_a_subject_without_a_map_and_an_unusual_value_stay_private(study, cli):
    for number, who in enumerate(study.ids):
        study.save(study.data[..., number], f"bids/{who}/{who}_stat-effect_statmap.nii.gz")
    (study.folder / "bids/sub-Meier").mkdir()
    study.table.loc[3, "age"] = 987.654
    study.table.to_csv("t.tsv", sep="\t", index=False)
    model = ["--design", "t.tsv", "--contrast", "patient - control", "--accept", "stray-value"]
    (result,) = cli("run", "study/bids", *model, *QUICK, report=True).values()
    assert "no such effect map for some subjects" in said(result)
    assert "age is unusual for sub-04" in said(result)
    assert holders("Meier") == shared_holders("987.654") == []


def test_users_read_the_private_parts_of_a_message_as_plain_text(study, caplog):
    study.table.loc[3, "age"] = 987.654
    analysis = (study.paths, None, study.table, "age")
    options = {"formula": "age", "rtol": 0.2, "flips": 0, "no_report": True}
    plain = "age is unusual (987.654) for sub-04 (row 4). Correct it"
    with pytest.raises(dlm.InputError, match=re.escape(plain)):
        dlm.peak_inference(*analysis, **options)
    with pytest.warns(dlm.AnalysisWarning, match=re.escape(plain)):
        result = dlm.peak_inference(*analysis, **options, accept="all", report_ids=True)
    assert plain in result._repr_html_()
    init_second_level_wf(*analysis, out_dir="out", **options, accept="all").run()
    assert plain in caplog.text
    assert private("987.654") not in caplog.text
    assert shared_holders("987.654") == []


def test_a_message_that_forgets_its_marks_leaks_no_known_id_and_no_path(patients):
    ids = [f"K{510 + 7 * n}" for n in range(9)]
    rows, words = patients(ids)
    table = words[words.index("--design") + 1]
    options = {"allow_extra_rows": True, "drop_incomplete": True, "rtol": 0.2, "flips": 0}
    options |= {"formula": "dose", "accept": "all"}
    rows.loc[6, "dose"] = np.nan
    rows.to_csv(table, sep="\t", index=False)
    result = dlm.peak_inference(words[1:17], None, table, "dose", **options)
    result.summary["notes"] += [
        f"Of {ids[0]}, {ids[3]} and sub-99 ({words[2]}).",
        f"Read {table.parent}/stats/dof, and path=/elsewhere/annsmith/dof.",
        f"Somebody {private('Meier ' + private('Ann') + ' (Bo)')} was late {private('twice')}.",
    ]
    replace(result, has_report=False).save("out")
    assert json.loads(Path("out/contrast-dose_summary.json").read_text())["notes"][-3:] == [
        "Of design row 1, … and … (design row 2).",
        "Read dof, and path=dof.",
        "Somebody was late.",
    ]


def test_an_id_that_is_also_a_term_of_ours(study):
    ids = [f"HC{number}" for number in range(1, 12)] + ["exact"]
    table = study.table.assign(participant_id=ids, file=study.paths)
    result = dlm.peak_inference(study.paths, None, table, "age", rtol=0.2, no_report=True)
    result.save("out")
    assert dlm.load_results("out")["age"].summary == as_saved(result.summary)


@pytest.mark.parametrize("roles", [{"blocks": "family"}, {"subject": "family"}, {"accept": "all"}])
@pytest.mark.parametrize("n_families", [4, 6])
def test_columns_do_not_name_families_or_people(study, roles, n_families):
    families = np.repeat([f"Meier{letter}" for letter in "ABCDEF"[:n_families]], 12 // n_families)
    table = study.table.assign(family=families)
    options = {"formula": "family + age", "rtol": 0.2, "no_report": True, "accept": "all"} | roles
    result = dlm.peak_inference(study.paths, None, table, "age", **options)
    result.save("out")
    assert shared_holders("Meier") == []
    assert dlm.load_results("out")["age"].summary["model"] == result.summary["model"]


def test_a_fitted_maps_files_hold_no_path(tmp_path, baseline, cli):
    study = Study(tmp_path / "annsmith" / "trial")
    nib.save(baseline.stat_img, study.folder / "t.nii")
    residuals = [study.save(study.residuals()[..., n], f"H{4100 + n}_r.nii") for n in range(12)]
    (study.folder / "names.txt").write_text("1 box")
    atlas = ["--atlas", study.mask_path, "--atlas-labels", study.folder / "names.txt"]
    cli(
        "map", study.folder / "t.nii", "--residuals", *residuals, *atlas, "--rtol", 0.2, report=True
    )
    assert holders("annsmith") == holders("H4103") == []


def test_a_report_that_fails_names_no_folder(study, monkeypatch):
    monkeypatch.setattr("nipype_dlm.report.page.render", lambda *_: open(study.folder / "none"))  # noqa: SIM115
    with pytest.warns(dlm.AnalysisWarning, match="could not be made"):
        dlm.peak_inference(study.paths, rtol=0.2, flips=0).save("out")
    assert holders(str(study.folder)) == holders(str(Path(dlm.__file__).parent)) == []


def test_results_hold_the_mean_of_the_subjects_meshes(spheres):
    images = spheres.surface_images()
    usual = images[0].mesh.parts
    sizes = np.linspace(0.9, 1.2, len(images))
    own = [
        SurfaceImage(
            PolyMesh(**{s: InMemoryMesh(size * m.coordinates, m.faces) for s, m in usual.items()}),
            image.data,
        )
        for size, image in zip(sizes, images, strict=True)
    ]
    mesh = dlm.peak_inference(own, rtol=0.2, flips=0).surface.meshes["CORTEX_LEFT"]
    np.testing.assert_allclose(mesh.coordinates, 1.05 * usual["left"].coordinates, atol=1e-4)


@pytest.mark.skipif(os.uname().sysname != "Linux", reason="needs names of any bytes")
def test_names_that_are_not_utf8(tmp_path, cli, refused, baseline):
    latin = os.fsdecode(b"donn\xe9es")
    study = Study(tmp_path / latin)
    study.data[..., 0] *= 4
    paths = [study.save(study.data[..., n], f"{latin}{n}.nii") for n in range(12)]
    assert "donn%E9es9x.nii does not" in refused("run", *paths, f"{paths[9][:-4]}x.nii")
    words = ["run", *paths, "--mask", study.mask_path, "--work-dir", f"{latin}/work"]
    (result,) = cli(*words, "--report-ids", *QUICK, report=True).values()
    assert result.design["image"][0] == "donn%E9es0.nii"
    assert "The residuals of donn%E9es0.nii" in Path("out/report.html").read_text()
    nib.save(baseline.stat_img, f"{latin}.nii")
    assert main(["map", f"{latin}.nii", "--fwhm", "6", "--rtol", "0.2", "--out", f"{latin}/o"]) == 0
    assert Path(latin, "o/report.html").exists()


@given(
    st.lists(st.lists(st.sampled_from("abc"), min_size=1, max_size=4).map("/".join), unique=True)
)
def test_short_names_still_tell_files_apart(names):
    tails = distinguishing_tails([f"/home/someone/{name}" for name in names])
    assert len(set(tails)) == len(names)
    assert not any(tail.startswith("/") for tail in tails)


@pytest.mark.parametrize(
    ("folder", "message", "shared"),
    [
        ("/data", "See `/home/ann/x/dof`.", "See `dof`."),
        ("/data", "\u201c/home/ann/x\u201d", "\u201cx\u201d"),
        ("/data", "mask:/home/ann/x/dof", "mask:dof"),
        ("/data", "--mask=/home/ann/a=b/c/dof", "--mask=dof"),
        ("/data", "/home/ann[1]/m.nii", "m.nii"),
        ("/data", "C:\\Users\\ann\\m.nii", "m.nii"),
        ("My Study", "/home/ann/My Study/s1.nii is odd", "design row 2 is odd"),
        ("My Study", "/home/ann/My Study/x/m.nii", "m.nii"),
        ("/data", "s0.nii, P1P1 and row 1", "design row 1, P1P1 and design row 3"),
        ("/data", "a/2 = n/a [1]: 3*4", "a/2 = n/a [1]: 3*4"),
    ],
)
def test_paths_and_names_in_any_surroundings(folder, message, shared):
    images = [f"{folder}/s{n}.nii" for n in range(3)]
    design = pd.DataFrame({"image": images, "participant_id": ["P0", "P1", "row 1"]})
    summary = {"inputs": {"images": images}, "notes": [message]}
    roster = Roster([SimpleNamespace(summary=summary, design=design)])
    assert roster.without_names(summary)["notes"] == [shared]
