import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies import doubted

import nipype_dlm as dlm
from nipype_dlm.inputs.designs import load_design
from nipype_dlm.inputs.tables import read_table
from nipype_dlm.outputs.tsv import load_table, save_table

IMAGES = [f"/data/sub-{n:02d}/sub-{n:02d}_con.nii" for n in range(1, 7)]
AGES = [21.5, 34.25, 45, 29.5, 61, 38.75]
GROUPS = ["contrôle", "patient"] * 3
TABLE = pd.DataFrame(
    {"participant_id": [f"sub-{n:02d}" for n in range(1, 7)], "age": AGES, "group": GROUPS}
)
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")
EXPECTED = np.column_stack([AGES, [1, 0] * 3, [0, 1] * 3])


def design_of(content, images=IMAGES, **options):
    if not isinstance(content, pd.DataFrame | Path):
        Path("table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        content = "table.csv"
    return load_design(images, content, contrast="patient - contrôle", **options)


SAVED = {
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "afni's table": CLEAN.replace(",", " ").strip().replace("\n", " \\\n"),
    "title of two cells": "Memory study, wave two\n" + CLEAN,
    "title that fills the table": "Memory study, second wave, final\n" + CLEAN,
    "double spacing": CLEAN.replace("\n", "\r\r\n"),
    "typographic minus in a title": "2019\N{MINUS SIGN}2021\n" + CLEAN,
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank rows": "\n" + CLEAN.replace("\nsub-03", "\n\n,,\nsub-03") + ",,\n\n",
    "title": "Memory study, wave 2\n\n" + CLEAN,
    "padded title": "Memory study,,\n" + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", "\N{NO-BREAK SPACE}\n"),
    "letter case": CLEAN.replace("participant_id,age", "Participant ID,AGE").replace(
        "patient", "Patient", 1
    ),
    "row numbers": TABLE.to_csv(),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "a lone quotation mark": CLEAN.replace("group", '"group'),
    "other id name": CLEAN.replace("participant_id", "Subj ID").replace("sub-", ""),
    "title with a year": "Memory,wave,2\n" + CLEAN,
    "no prefix": CLEAN.replace("sub-", ""),
    "no zeros": CLEAN.replace("sub-0", ""),
    "file names": TABLE.assign(participant_id=[Path(i).name for i in IMAGES])[::-1]
    .rename(columns={"participant_id": "scan"})
    .to_csv(index=False),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_the_same_design(form):
    design = design_of(SAVED[form])
    np.testing.assert_array_equal(design.matrix, EXPECTED)
    np.testing.assert_allclose(design.contrasts[0].weights, [[0, -1, 1]])


def test_xlsx_with_a_title():
    with pd.ExcelWriter("table.xlsx") as writer:
        TABLE[::-1].to_excel(writer, index=False, startrow=2, startcol=1)
        writer.sheets["Sheet1"]["A1"] = "Memory study"
    np.testing.assert_array_equal(design_of(Path("table.xlsx")).matrix, EXPECTED)


@given(st.permutations(range(6)), st.permutations(range(6)))
def test_rows_follow_their_images_in_any_order(rows, images):
    design = design_of(TABLE.iloc[rows], [IMAGES[index] for index in images])
    np.testing.assert_array_equal(design.matrix, EXPECTED[images])
    assert all(who in image for image, who in design.pairing.to_numpy())


def test_ids_in_folder_names_and_an_index_of_ids():
    images = [f"/hcp/1/{100300 + n}/cope1.nii.gz" for n in range(6)]
    table = TABLE.assign(participant_id=range(100300, 100306)).set_index("participant_id")[::-1]
    np.testing.assert_array_equal(design_of(table, images).matrix, EXPECTED)


def test_by_position_only_without_an_id_column():
    design = design_of(TABLE[["age", "group"]], IMAGES[::-1])
    np.testing.assert_array_equal(design.matrix, EXPECTED)
    assert "by position" in design.summaries[0]["notes"][0]
    with pytest.raises(dlm.InputError, match="remove the column participant_id"):
        design_of(TABLE, [f"/data/stack.nii,{n}" for n in range(1, 7)])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("sub-04", "sub-44"), r"matches .*sub-04_con.*unused: sub-44"),
        (CLEAN + "sub-02,50,patient\n", r"duplicate.*sub-02 \(row 3\), sub-02 \(row 8\)"),
        (CLEAN + "sub-09,50,patient\n", "no image matches the participant_id sub-09"),
        (CLEAN.replace("sub-04", ""), "row 5 has no participant_id"),
        (CLEAN.replace("45.0", "n/a"), r"age is empty or n/a for sub-03 \(row 4\)"),
        (CLEAN.replace("45.0", "45 y"), r"'45 y' \(row 4\)"),
        (CLEAN.replace("45.0", '"1,045"'), "decimals or thousands"),
        (CLEAN.replace("45.0", "45,5"), "row 4 has"),
        (CLEAN.replace("group", "Age"), "several columns named age"),
        (CLEAN.replace("patient", "patient.", 1), "both 'patient' and 'patient.'"),
        (CLEAN.replace("contrôle", "controle", 1), "Spell them alike"),
        ("1,2\n3,4\n5,x\n", "no header.*row 3 has 'x'"),
        ("#REF!;2\n3;4\n5;6\n", "row 1 has '#REF!'"),
        (CLEAN.replace(",group", ""), "row 2 has 'contrôle'.*the header, does not name"),
        ("Title\n" + CLEAN.replace(",group", ""), "row 3 has 'contrôle'.*does not name"),
        (CLEAN.replace("45.0,", "45.0 "), "row 4 .* only 2 of the header's 3 cells"),
        (CLEAN.replace("45.0,", ""), "row 4 .* only 2 of the header's 3 cells"),
        (CLEAN.replace("patient", "99", 1), r"see '99' \(row 3\)\."),
        (CLEAN.replace("patient", "Tt").replace("contrôle", "TT"), "only in letter case"),
        (CLEAN.replace("patient", "Wt").replace("contrôle", "WT"), "only in letter case"),
        (CLEAN.encode().replace("ô".encode(), "ô".encode("cp1252"), 1), "UTF-8|both"),
        ("", "no rows"),
    ],
)
def test_faults_are_named(content, message):
    with pytest.raises(dlm.InputError, match=rf"table\.csv.*({message})"):
        design_of(content)


def test_extra_rows_and_unused_gaps_can_be_allowed():
    table = TABLE.assign(iq="n/a").to_csv(index=False) + "sub-09,n/a,patient,100\n"
    design = design_of(table, formula="age + group - 1", allow_extra_rows=True)
    np.testing.assert_array_equal(design.matrix, EXPECTED)
    assert "sub-09" in design.summaries[0]["warnings"][0]


@pytest.mark.parametrize("text", ["=1+1", "+x", "-x", "@x", "'=x", " =x", 'a"\tb', "007"])
def test_written_text_stays_text(text):
    table = pd.DataFrame({"participant_id": [text], text: [-1.5]})
    path = save_table(table, Path("table.tsv"))
    cells = pd.read_table(path, header=None, dtype=str).to_numpy()
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in (cells[0, 1], cells[1, 0]))
    assert cells[1, 1] == "-1.5"
    assert load_table(path).to_dict() == table.to_dict()


PAIRED_IMAGES = [f"/data/sub-{n}_{when}.nii" for n in (1, 2, 3, 4) for when in ("post", "pre")]
PAIRED = pd.DataFrame({"subject": [1, 2, 3, 4] * 2, "when": ["pre"] * 4 + ["post"] * 4})


def test_paired_rows_are_matched_by_id_and_condition():
    design = load_design(PAIRED_IMAGES, PAIRED, contrast="post - pre")
    assert design.pairing["participant_id"].tolist() == list("11223344")
    assert design.matrix["when[T.pre]"].tolist() == [0, 1] * 4
    assert design.summaries[0]["warnings"] == []
    with pytest.raises(dlm.InputError, match="add a column of file names"):
        load_design(
            PAIRED_IMAGES, PAIRED.replace({"pre": "before", "post": "after"}), contrast="mean"
        )


def test_repeated_subjects_are_noticed_without_a_table():
    assert "one value for each of 4" in load_design(PAIRED_IMAGES).summaries[0]["notes"][0]


def test_images_in_memory_are_not_matched_by_their_number():
    with pytest.raises(dlm.InputError, match="no file names"):
        design_of(TABLE, [f"image {n}" for n in range(1, 7)])


def test_the_right_columns_identify_the_rows():
    others = (
        TABLE[::-1]
        .assign(id=range(1, 7), t1="T1w.nii.gz")
        .rename(columns={"participant_id": "who"})
    )
    np.testing.assert_array_equal(design_of(others, formula="age + group - 1").matrix, EXPECTED)
    with pytest.raises(dlm.InputError, match="Correct one of them"):
        design_of(TABLE.assign(file=IMAGES[::-1]))
    unknown = TABLE.assign(participant_id=range(1, 7)).rename(columns={"participant_id": "proband"})
    assert "proband numbers the rows" in doubted(design_of(unknown).summaries[0], "row-numbers")
    np.testing.assert_array_equal(design_of(unknown[::-1], subject="proband").matrix, EXPECTED)


def table_of(text, n_rows=None):
    Path("table.txt").write_text(text, encoding="utf-8")
    return read_table("table.txt", n_rows)


def assert_clean(table, labels=None):
    cells = table.cells
    assert list(cells) == (["row_label"] if labels else []) + list(TABLE)
    assert cells["participant_id"].tolist() == TABLE["participant_id"].tolist()
    assert table.numbers("age").tolist() == AGES
    assert not labels or cells["row_label"].tolist() == list(map(str, labels))
    assert table.warnings == []


@pytest.mark.parametrize("index", [[0, 1, 3, 4, 7, 9], [4, 2, 0, 5, 1, 3], list("abcdef")])
def test_an_index_becomes_the_row_label(index):
    saved = TABLE.set_axis(index)
    assert_clean(table_of(saved.to_csv()), index)
    again = pd.read_csv("table.txt")
    assert_clean(read_table(again), index)
    assert_clean(table_of(again.to_csv()), index)
    assert_clean(read_table(pd.read_csv("table.txt")), index)
    saved.to_excel("table.xlsx", startrow=1, startcol=2)
    assert_clean(read_table("table.xlsx"), index)


@pytest.mark.parametrize("name", ["index", "level_0", "X", "...1"])
def test_named_row_numbers(name):
    numbers = [2, 1, 4, 7, 8, 9]
    assert_clean(read_table(TABLE.set_axis(numbers).reset_index(names=name)), numbers)


def test_a_covariate_called_x_is_kept():
    table = table_of("X,iq\n23,100\n61,90\n35,120\n")
    assert table.numbers("X").tolist() == [23, 61, 35]
    assert table.warnings == []


@pytest.mark.parametrize("separator", " \t,;")
@pytest.mark.parametrize("quoting", [csv.QUOTE_NONNUMERIC, csv.QUOTE_NONE])
@pytest.mark.parametrize("names", [list("123456"), list("124789"), list(TABLE["participant_id"])])
def test_write_table_of_r(separator, quoting, names):
    text = TABLE.set_axis(names).to_csv(sep=separator, quoting=quoting, index_label=False)
    assert_clean(table_of(text), None if names == list("123456") else names)


@pytest.mark.parametrize(
    "text",
    [
        '"age"\n"1" 21.5\n"2" 34.25\n"3" 45.5\n',
        "age\r\n21.5\r\n34.25\r\n45.5\r\n\x1a",
        "MATLAB export,\n,age\n0,21.5\n1,34.25\n2,45.5\n",
        '"age"\n"1" 21,5\n"2" 34,25\n"3" 45,5\n',
        '"";"age"\n"1";21,5\n"2";34,25\n"3";45,5\n',
        "age\n21,5\n34,25\n45,5\n",
        "Study\n,age\n0,21.5\n1,34.25\n2,45.5\n",
    ],
)
def test_one_column(text):
    table = table_of(text)
    assert list(table.cells) == ["age"]
    assert table.numbers("age").tolist() == [21.5, 34.25, 45.5]


def test_long_rows_are_not_always_row_names():
    with pytest.raises(dlm.InputError):
        design_of("participant_id,age\n" + "".join(f"sub-0{n},2{n},5\n" for n in range(1, 7)))
    with pytest.raises(dlm.InputError, match="does not name"):
        table_of("age iq\n61 90 1\n23 99 0\n35 80 1\n")
    with pytest.raises(dlm.InputError, match="does not name"):
        table_of("code,score\ns1,21,7\ns2,30,1\ns3,25,5\n")
    assert list(table_of('"group"\n"1" "a"\n"2" "b"\n"3" "a"\n').cells) == ["group"]
    assert list(table_of(",group\npilot,x\ns1,a\ns2,a\ns3,a\n").cells) == ["row_label", "group"]
    assert len(table_of("group\npatient\ncontrol\ncontrol\ncontrol\n").cells) == 4
    assert list(table_of("Study\nwho,group\ns1,a\ns2,b\n").cells) == ["who", "group"]


@pytest.mark.parametrize(
    ("form", "separator", "end"),
    [("%16.7e", "", "\n"), ("%25.16e", "", "\r\n"), ("%15.7e", "\t", "\t\n"), ("%g", ",", "\n")],
)
@pytest.mark.parametrize("width", [1, 2, 3])
def test_a_matrix_of_matlab(form, separator, end, width):
    matrix = -EXPECTED[:, :width]
    np.savetxt("X.txt", matrix, form, separator, end)
    table = read_table("X.txt", 6)
    assert list(table.cells) == ["EV1", "EV2", "EV3"][:width]
    np.testing.assert_array_equal(np.transpose([table.numbers(c) for c in table.cells]), matrix)
    assert "no header" in table.notes[0]


@pytest.mark.parametrize("index", [True, False])
def test_a_matrix_of_pandas(index):
    table = table_of(pd.DataFrame(EXPECTED).to_csv(index=index), 6)
    assert table.numbers("EV1").tolist() == AGES


def workbook(**sheets):
    cover = pd.DataFrame({"Study": ["Wave", "Year", "Site"], "Memory": ["second", 2020, "Oslo"]})
    with pd.ExcelWriter("study.xlsx") as writer:
        for title, frame in {"Cover": cover, **sheets}.items():
            frame.to_excel(writer, sheet_name=title, index=False)
    return "study.xlsx"


def test_the_sheet_with_the_table_is_chosen():
    assert_clean(read_table(workbook(Roster=TABLE), 6))
    assert_clean(read_table(workbook(Excluded=TABLE[:2], Roster=TABLE), 6))
    with pytest.raises(dlm.InputError, match="could be the table: Raw, Corrected"):
        read_table(workbook(Raw=TABLE, Corrected=TABLE), 6)
    with pytest.raises(dlm.InputError, match=r"sheet Roster.*several columns"):
        read_table(workbook(Roster=TABLE.assign(Age=1)), 6)


def test_declared_categories_and_the_home_folder(monkeypatch):
    frame = pd.DataFrame({"dose": pd.Categorical([1.0, 10.0], [10.0, 1.0])})
    assert read_table(frame).categories == {"dose": ("10", "1")}
    monkeypatch.setenv("HOME", str(Path.cwd()))
    table_of(CLEAN)
    assert_clean(read_table("~/table.txt"))
