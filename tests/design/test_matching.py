import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import doubted

from nipype_dlm import InputError
from nipype_dlm.design.match_rows import pair_rows
from nipype_dlm.design.path_ids import subject_labels
from nipype_dlm.inputs.designs import load_design
from nipype_dlm.inputs.image_checks import check_order
from nipype_dlm.inputs.tables import read_table

ORDER = [3, 0, 5, 1, 7, 2, 6, 4]
ROWS = [ORDER.index(image) for image in range(8)]
IN_PLACE = list(range(8))
SUBJECTS = [f"/data/sub-{n:02d}_con.nii" for n in range(1, 9)]
SHUFFLED = [n + 1 for n in ORDER]


def pair(images, extra=False, covariates=(), named=None, **columns):
    return pair_rows(read_table(pd.DataFrame(columns)), images, extra, named, None, covariates)


def order_is_doubted(given, images, column=None):
    column = range(len(images)) if column is None else column
    design = load_design(images, np.column_stack([column, np.ones(len(images))]), None, "EV1")
    return bool(check_order(given, images, design))


def against(paired):
    return doubted(paired.summary, "row-order")


@pytest.mark.parametrize(
    ("column", "cell", "path"),
    [
        ("record_id", "104{}", "/d/104{}_con.nii.gz"),
        ("Proband", "0{}", "/d/sub-0{}_con.nii"),
        ("scanID", "{}", "/d/s{}_run1_2020-03-04.nii"),
        ("hcp", "10030{}", "/d/10030{}/MNINonLinear/cope1.feat/cope1.nii"),
        ("who", "AB12{}", "/d/AB12{}faces.nii"),
        ("who", "P{}", "/d/p_00{}.nii"),
        ("vp_id", "{}", "/d/study_1/VP0{}/con_0002.nii"),
        ("row_label", "s{}", "/d/s{}+tlrc.HEAD"),
        ("row_label", "104{}", "/d/104{}.nii"),
    ],
)
def test_an_id_is_known_by_its_values(column, cell, path):
    images = [path.format(n) for n in range(1, 9)]
    paired = pair(images, age=range(20, 28), **{column: [cell.format(n) for n in SHUFFLED]})
    assert paired.rows == ROWS
    assert paired.id_column == column
    assert column in paired.summary["notes"][0]
    assert not against(paired)


def test_numbers_that_may_be_ids_or_ranks_are_not_guessed():
    assert "--subject order" in against(pair(SUBJECTS, order=SHUFFLED))
    for paired in (
        pair(SUBJECTS, covariates=["order"], order=SHUFFLED),
        pair(SUBJECTS, participant_id=range(1, 9), order=SHUFFLED),
        pair(SUBJECTS, order=range(1, 9)),
    ):
        assert (paired.rows, against(paired)) == (IN_PLACE, "")


@pytest.mark.parametrize("labels", [range(8), range(1, 9), [0, 1, 3, 4, 5, 7, 8, 11]])
def test_row_numbers_are_no_ids(labels):
    alone = pair(SUBJECTS, row_label=labels, rating=[1, 2, 3, 4, 4, 5, 6, 2])
    assert (alone.rows, against(alone)) == (IN_PLACE, "")
    assert pair(SUBJECTS, row_label=labels, record_id=SHUFFLED).rows == ROWS


def test_ids_that_almost_match_speak_against_the_position():
    images = [f"/d/{1041 + n}_con.nii" for n in range(8)]
    assert "xnat" in against(pair(images, xnat=[1404] + [1041 + n for n in ORDER[1:]]))
    glued = [f"/d/conP0{n}.nii" for n in range(1, 9)]
    assert "who" in against(pair(glued, who=[f"P0{n}" for n in SHUFFLED]))
    assert not against(pair(glued, who=[f"P0{n}" for n in range(1, 9)]))
    both = [f"/d/con{group}{n}.nii" for group in "CP" for n in range(4)]
    assert "code" in against(pair(both, code=[f"{group}{n}" for group in "PC" for n in range(4)]))
    assert not against(pair(SUBJECTS, record_id=range(701, 709)))


@pytest.mark.parametrize("other", ["id", "record_id"])
def test_columns_that_match_differently(other):
    with pytest.raises(InputError, match="both match the images' paths, but differently"):
        pair(SUBJECTS, scan_id=SHUFFLED, **{other: range(1, 9)})


@pytest.mark.parametrize("ending", ["", "s", "Group"])
def test_groups_that_contradict_the_folders(ending):
    images = [f"/d/{group}{ending}/s{n}.nii" for group in ("control", "patient") for n in range(4)]
    assert not against(pair(images, group=["control"] * 4 + ["patient"] * 4))
    assert "contradicts" in against(pair(images, group=["patient"] * 4 + ["control"] * 4))


@pytest.mark.parametrize(
    ("column", "path"),
    [
        ("session", "/d/sub-0{0}_ses-{1}_con.nii"),
        ("session", "/d/sub-{0}/ses-0{1}/sub-{0}_ses-0{1}_run-1.nii"),
        ("run", "/d/s{0}_run-{1}.nii"),
        ("visit", "/d/{0}_visit{1}.nii"),
        ("time", "/d/T{1}/s0{0}/con_0001.nii"),
        ("condition", "/d/s{0}/con_000{1}.nii"),
    ],
)
@settings(max_examples=10)
@given(st.permutations(range(8)))
def test_a_number_picks_among_a_participants_rows(column, path, order):
    visits = [(who, when) for who in range(1, 5) for when in (1, 2)]
    who, when = zip(*(visits[n] for n in order), strict=True)
    paired = pair([path.format(*visit) for visit in visits], subject=who, **{column: when})
    assert [order[row] for row in paired.rows] == IN_PLACE


def test_sessions_and_runs_are_told_apart():
    scans = [(who, ses, run) for who in (1, 2) for ses in (1, 2) for run in (1, 2)]
    images = ["/d/sub-{}_ses-{}_run-{}.nii".format(*scan) for scan in scans]
    who, ses, run = zip(*(scans[n] for n in ORDER), strict=True)
    assert pair(images, subject=who, run=run, session=ses).rows == ROWS
    with pytest.raises(InputError, match="column of file names"):
        pair(images, subject=who, a=run, b=ses)


@pytest.mark.parametrize(
    ("labels", "cells"), [("12", (1, 2)), ("12", ("ses-1", "ses-2")), (("pre", "post"),) * 2]
)
def test_a_lone_row_of_another_session_is_refused(labels, cells):
    first, second = labels
    scans = [(1, first), (1, second), (2, first), (2, second), (3, second)]
    images = [f"/d/sub-{who}_ses-{label}.nii" for who, label in scans]
    people = [1, 1, 2, 2, 3]
    assert pair(images, subject=people, session=[*cells, *cells, cells[1]]).rows == IN_PLACE[:5]
    with pytest.raises(InputError, match=f"sub-3_ses-{second}"):
        pair(images, subject=people, session=[*cells, *cells, cells[0]])
    with pytest.raises(InputError, match=f"sub-3_ses-{second}"):
        pair(images[1::2] + images[4:], True, subject=people, session=[*cells, *cells, cells[0]])


@pytest.mark.parametrize(
    "levels", [("CS+", "CS-"), ("faces", "-faces"), ("faces", "faces+houses"), ("a", "a-b")]
)
def test_conditions_are_read_whole(levels):
    images = [f"/d/sub-{who}_{level}.nii" for who in (1, 2) for level in levels]
    assert pair(images, subject=[2, 2, 1, 1], kind=levels[::-1] * 2).rows == [3, 2, 1, 0]


@pytest.mark.parametrize(
    ("path", "levels"),
    [
        ("/ketamine_study/sub-{}/{}/con.nii", ("ketamine", "placebo")),
        ("/d/sub-{}_ses-{}.nii", ("followup", "followup2")),
    ],
)
def test_a_conditions_name_may_be_in_every_path(path, levels):
    images = [path.format(who, level) for who in (1, 2) for level in levels]
    assert pair(images, subject=[2, 2, 1, 1], kind=levels[::-1] * 2).rows == [3, 2, 1, 0]


def test_subject_labels_are_read_whole():
    assert subject_labels(["/d/sub-A+01_x.nii", "/d/sub-02+tlrc.HEAD"]) == ["a+01", "2"]
    with pytest.raises(InputError, match="sub-08b"):
        pair([*SUBJECTS[:7], "/d/sub-08b_con.nii"], participant_id=range(1, 9))


UNPADDED = [f"/d/sub-{n}_con.nii" for n in range(1, 13)]


@pytest.mark.parametrize(
    ("images", "in_doubt"),
    [
        (UNPADDED, True),
        (sorted(UNPADDED), True),
        ([f"/d/{group}/s{n}.nii" for group in "pc" for n in range(1, 12)], True),
        ([f"/d/{'ab'[n % 2]}/s{n}.nii" for n in (2, 4, 6, 1, 3, 5)], True),
        ([f"/d/{group}/s{n:02d}.nii" for group in "pc" for n in range(1, 12)], False),
        (UNPADDED[::-1], False),
        (SUBJECTS, False),
        ([f"/d/stack.nii,{n}" for n in range(1, 13)], False),
        ([f"image {n}" for n in range(1, 13)], False),
    ],
)
def test_an_order_that_came_from_sorting_is_doubted(images, in_doubt):
    assert order_is_doubted(["/d/*"], images) == in_doubt
    assert not order_is_doubted(["/d/list.txt"], images)


def test_files_that_are_named_in_the_order_of_their_numbers_are_meant_so():
    assert not order_is_doubted(UNPADDED, UNPADDED)
    assert order_is_doubted(sorted(UNPADDED), sorted(UNPADDED))


def test_an_order_that_cannot_matter_is_not_doubted():
    for numbers in (range(1, 13), range(1, 25, 2)):
        images = [f"/d/{'cp'[g]}/s{n + g}.nii" for g in (0, 1) for n in numbers]
        assert not order_is_doubted(["/d/*/*"], images, [0] * 12 + [1] * 12)


def test_another_column_never_overrules_the_id():
    twins = [f"0{(n ^ 1) + 1}" for n in range(8)]
    with pytest.raises(InputError, match="unused: 80"):
        pair(SUBJECTS, participant_id=[*range(1, 8), 80], twin=twins)
    assert pair(SUBJECTS, named="vp", id=range(1, 9), vp=SHUFFLED).rows == ROWS
    with pytest.raises(InputError, match="id and vp both match"):
        pair(SUBJECTS, id=range(1, 9), vp=SHUFFLED)


def test_only_a_column_of_sessions_is_matched_to_the_session():
    images = [f"/d/sub-{who}_ses-{ses}.nii" for who in (1, 2) for ses in (1, 2)]
    table = {"subject": [1, 1, 2, 2], "drug": [1, 2, 2, 1]}
    assert pair(images, **table, visit=[2, 1, 2, 1]).rows == [1, 0, 3, 2]
    with pytest.raises(InputError, match="column of file names"):
        pair(images, **table)


def test_a_word_in_every_path_decides_last():
    images = [f"/d/a/sub-{who}_ses-{ses}.nii" for who in (1, 2) for ses in (1, 2)]
    table = {"subject": [1, 1, 2, 2], "form": list("abab"), "session": [2, 1, 2, 1]}
    assert pair(images, **table).rows == [1, 0, 3, 2]
    assert pair(["/d/b/s1.nii", "/d/b/s2.nii"], extra=True, **table).rows == [1, 3]


@pytest.mark.parametrize(
    ("image", "cell"),
    [
        ("/data/{}_hemi-L_con.func.gii", "/data/{}_hemi-L_con.func.gii"),
        ("/data/{}_hemi-L_con.func.gii", "{}_hemi-R_con.func.gii"),
        ("/data/{}.dscalar.nii", "{}.dscalar.nii"),
        ("/data/{}/lh.thickness", "{}/lh.thickness"),
        ("/data/lh.{}.thickness", "rh.{}.thickness"),
        ("/data/{}+tlrc.HEAD", "{}+tlrc.HEAD"),
        ("/data/{}+tlrc.HEAD,3", "{}+tlrc[2]"),
        ("/data/{}.mgz", "{}.mgz"),
    ],
)
def test_a_column_of_files_is_known_in_every_format(image, cell):
    names = ["ann", "bo", "cy", "di"]
    table = pd.DataFrame({"con": [cell.format(name) for name in names[::-1]], "seen": "1/2/2020"})
    paired = pair_rows(read_table(table), [image.format(name) for name in names], False)
    assert (paired.rows, paired.file_column) == ([3, 2, 1, 0], "con")


NAMES = ["ann", "bo", "cy", "di"]
TWINS = ["bo", "ann", "di", "cy"]


def test_a_twins_file_is_not_taken_for_ones_own():
    images = [f"/d/{name}/lh.thickness" for name in NAMES]
    twins = [f"{name}/rh.thickness" for name in TWINS]
    own = [f"{name}/lh.thickness" for name in NAMES]
    assert pair(images, twin=twins, file=own).rows == [0, 1, 2, 3]
    assert pair(images, twin=twins, participant_id=NAMES).rows == [0, 1, 2, 3]
    with pytest.raises(InputError, match="twin and scan both name the images"):
        pair(images, twin=twins, scan=own)


@pytest.mark.parametrize(
    ("image", "cell"), [("/d/{}.nii,2", "{}.nii,1"), ("/d/{}+tlrc.HEAD,3", "{}+tlrc[7]")]
)
def test_another_volume_of_the_file_is_no_match(image, cell):
    with pytest.raises(InputError, match="no file matches"):
        pair([image.format(name) for name in NAMES], file=[cell.format(name) for name in NAMES])


def test_a_column_of_other_files_does_not_stop_matching_by_position():
    paired = pair([f"/d/{name}.nii" for name in NAMES], pial=[f"{n}.surf.gii" for n in "wxyz"])
    assert paired.rows == [0, 1, 2, 3]
