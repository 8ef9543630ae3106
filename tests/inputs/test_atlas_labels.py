from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import nipype_dlm as dlm
from nipype_dlm.inputs.atlases import load_atlas

AAL = ["Precentral_L", "Vermis_1_2"]
SPACED = ["Area 44", "Cingulate Gyrus, part 2"]
FSL = (
    '<?xml version="1.0" encoding="ISO-8859-1"?>\n<atlas><header><type>TYPE</type></header><data>'
    '<label index="0" x="1">{0}</label><label index="1" x="2">{1}</label></data></atlas>'
)
SPM = (
    "<atlas><header><type>Label</type></header><data>"
    "<label><index>1</index><short_name>a</short_name><name>{0}</name></label>"
    "<label><index>2</index><short_name>b</short_name><name>{1}</name></label></data></atlas>"
)


def names_of(labels, values=(1, 2)):
    if isinstance(labels, str):
        Path("labels.txt").write_text(labels)
        labels = Path("labels.txt")
    image = nib.Nifti1Image(np.resize([0, *values], (3, 3, 3)).astype(np.int16), np.eye(4))
    names = load_atlas(image, labels).names
    return [names[value] for value in values]


@pytest.mark.parametrize("names", [AAL, SPACED, ["Network 1", "Network 2"]])
@pytest.mark.parametrize(
    "form",
    [
        "1 {0}\n2 {1}\n",
        "1\t{0}\t2001\n2\t{1}\t2002\n",
        "FAG\t{0}\t1\nVER1_2\t{1}\t2\n",
        "1 0.8 0.2 0.1 {0}\n2 0 1 1 {1}\n",
        "# colours\n0 Unknown 0 0 0 0\n1  {0}  9 8 7 0\n2  {1}  255 0 12 0\n",
        '# IDX\n 0 0 0 0 0 0 0 "Clear Label"\n 1 9 8 7 0.5 1 1 "{0}"\n 2 1 2 3 1 1 1 "{1}"\n',
        "ROIid;ROIabbr;ROIname;ROIcolor\n1;a;{0};1 2 3\n2;b;{1};4 5 6\n",
        "index\tname\tcolor\n1\t{0}\t#ff0000\n2\t{1}\t#00ff00\n",
        FSL.replace("TYPE", "Probabilistic"),
        FSL.replace("TYPE", "Probabalistic"),
        FSL.replace("TYPE", "Label").replace('index="0"', 'index="2"').format("{1}", "{0}"),
        SPM,
    ],
)
def test_lists_give_the_names(form, names):
    assert names_of(form.format(*names)) == names


@pytest.mark.parametrize(
    ("form", "values"),
    [
        ("1 {0} 2001\n2 {1} 9100\n", (1, 2)),
        ("1 {0} 2001\n2 {1} 9100\n", (2001, 9100)),
        ("1 {0} 1\n2 {1} 2\n", (1, 2)),
        ("FAG {0} 2001\nVER1_2 {1} 9100\n", (2001, 9100)),
        ("index,name,code\n1,{0},2001\n2,{1},9100\n", (2001, 9100)),
    ],
)
def test_aal_is_numbered_as_its_image_is(form, values):
    assert names_of(form.format(*AAL), values) == AAL


def test_a_list_of_names():
    assert names_of(["Background", *SPACED]) == SPACED
    assert names_of(SPACED) == SPACED
    for labels, values in [(["a", "b", "c"], (1, 2)), (["Background", *AAL], (2001, 9100))]:
        with pytest.raises(dlm.InputError, match="Give a dict"):
            names_of(labels, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<atlas><data>", "not valid XML"),
        ("<atlas/>", "lists no labels"),
        (FSL.replace("TYPE", "Label"), "no name for the value 2"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(dlm.InputError, match=message):
        names_of(text)


@pytest.mark.parametrize("encoding", ["ISO-8859-1", "UTF-8", "UTF-16"])
def test_xml_is_read_in_its_declared_encoding(encoding):
    text = FSL.replace("ISO-8859-1", encoding).replace("TYPE", "Probabilistic")
    Path("labels.xml").write_bytes(text.format("Précuneus", "G & S").encode(encoding))
    assert names_of(Path("labels.xml")) == ["Précuneus", "G & S"]
