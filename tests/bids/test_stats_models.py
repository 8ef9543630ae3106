"""The Dataset nodes of a BIDS Stats Model."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bids_studies import RUN, SHAPE, SUBJECT, Bids, assert_map, contrast, dataset, model_file, save
from brute_flips import statistic_of
from hypothesis import given
from hypothesis import strategies as st
from studies import described, said

import nipype_dlm as dlm
from nipype_dlm.design.node_terms import Variables, code_terms
from nipype_dlm.inputs.software.stats_model import bare, read_stats_model

FACTOR = {"Name": "Factor", "Input": "group"}


def fitlins_label(name):
    first, *rest = re.sub(r"[^a-zA-Z0-9]", "_", name).split("_")
    return first + "".join(word.title() for word in rest)


def designs_by_pybids(model, node_name, contrasts, labels):
    from bids import BIDSLayout
    from bids.modeling import BIDSStatsModelsGraph
    from bids.modeling.statsmodels import ContrastInfo

    layout = BIDSLayout("bids", validate=False)
    node = BIDSStatsModelsGraph(layout, model).get_node(node_name)
    node.add_collections([layout.get_collections("dataset", merge=True)])
    (edge,) = node.parents
    inputs = [
        ContrastInfo(name, [name], [1], "t", {"subject": label, "contrast": name})
        for name in contrasts
        for label in labels
    ]
    return node.run(inputs, group_by=node.group_by, **edge.filter)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(12))
def test_real_models_give_the_statistics_of_pybids_designs(stats_models, number):
    path = sorted(stats_models.glob("*.json"))[number]
    model = json.loads(path.read_text())
    bids = Bids(32)
    bids.table["group"] = np.repeat(["equalRange", "equalIndifference"], 16)
    bids.table["sex"] = np.resize(["M", "F"], 32)
    bids.table["fake_patient_grp"] = np.resize(np.repeat([1, 2, 3, 4], 2), 32)
    bids.table["fake_task_pres"] = np.resize([1, 1, 2, 2], 32)
    bids.save_table()
    for who in bids.ids:
        save(np.ones((2, 2, 2)), f"bids/{who}/anat/{who}_T1w.nii.gz")
    source = [node for node in model["Nodes"] if node["Level"] != "Dataset"][-1]
    namer = source if "Contrasts" in source else model["Nodes"][0]
    names = [own["Name"] for own in namer.get("Contrasts", [])]
    names += namer.get("DummyContrasts", {}).get("Contrasts", [])
    node_label = fitlins_label(source["Name"])
    values = {name: bids.maps(f"contrast-{fitlins_label(name)}", node_label) for name in names}
    labels = model["Input"].get("subject", [who[4:] for who in bids.ids])

    results = list(described(bids.analyse(path)).values())
    assert [result.summary["analysis"]["refused"] for result in results] == [[]] * len(results)
    for node in (node["Name"] for node in model["Nodes"] if node["Level"] == "Dataset"):
        with warnings.catch_warnings(action="ignore"):
            outputs = designs_by_pybids(model, node, names, labels)
        for output in outputs:
            rows = output.metadata.join(output.data.filter(["contrast"]))
            data = [values[row.contrast][int(row.subject) - 1] for row in rows.itertuples()]
            for own in output.contrasts or equal_but_for_their_t(model, node):
                (ours,) = [
                    result
                    for result in results
                    if bare(result.label) == bare(own.name)
                    and result.summary["analysis"]["entities"]["node"] == node
                    and result.summary["analysis"]["entities"].get("group")
                    == output.entities.get("group")
                ]
                weights = pd.DataFrame(np.atleast_2d(own.weights), columns=own.conditions)
                weights = weights.reindex(columns=output.X.columns, fill_value=0)
                assert_map(ours, np.array(data), output.X, weights, own.test)
                results.remove(ours)
    assert results == []


def equal_but_for_their_t(model, node):
    """pybids drops NARPS's contrast, since today's formulaic writes [T.a] as [a]."""
    from bids.modeling.statsmodels import ContrastInfo

    (given,) = next(own for own in model["Nodes"] if own["Name"] == node)["Contrasts"]
    conditions = [name.replace("[T.", "[") for name in given["ConditionList"]]
    return [ContrastInfo(f"loss_{given['Name']}", conditions, given["Weights"], "t", {})]


def test_a_missing_subject_node_is_the_mean_of_the_runs(bids):
    runs = [bids.maps(f"task-x_run-{run}_contrast-faces", "run") for run in (1, 2)]
    bids.maps("task-other_run-1_contrast-faces", "run")
    (result,) = bids.analyse(model_file(dataset(), Input={"task": "x"})).values()
    assert_map(result, sum(runs) / 2)
    combined = bids.maps("contrast-faces", "subject")
    both = model_file(dataset(), Input={"task": ["x", "other"]})
    assert_map(bids.analyse(both)["faces"], combined)


@pytest.mark.parametrize(
    "subject",
    [
        SUBJECT | {"Model": {"X": [1, "order"]}},
        SUBJECT | {"Contrasts": [contrast([1], [-1])]},
        SUBJECT | {"GroupBy": ["subject"]},
    ],
)
def test_any_other_missing_node_is_refused(bids, subject):
    for name in ("faces", "houses"):
        bids.maps(f"run-1_contrast-{name}", "run")
    with pytest.raises(dlm.InputError, match="needs the maps of the node subject"):
        bids.analyse(model_file(dataset(), lower=[RUN, subject]))


def test_centring_is_on_the_people_who_are_analysed(bids):
    first = bids.maps("run-1_contrast-faces", "run", people=slice(10))
    second = bids.maps("run-2_contrast-faces", "run", people=slice(3))
    means = np.concatenate([(first + second)[:3] / 2, first[3:]])[1:10]
    steps = [
        {"Name": "Copy", "Input": "age", "Output": "years"},
        {"Name": "Scale", "Input": ["years"]},
        {"Name": "Rename", "Input": "years", "Output": "z"},
    ]
    bids.table.loc[0, "age"] = np.nan
    bids.save_table()
    model = model_file(dataset([1, "z"], steps=steps))
    with pytest.raises(dlm.InputError, match="age is empty or n/a for sub-01"):
        bids.analyse(model)
    results = bids.analyse(model, drop_incomplete=True)
    age = bids.table["age"][1:10]
    matrix = np.column_stack([np.ones(9), (age - age.mean()) / age.std()])
    assert_map(results["faces"], means, matrix, [1, 0])
    assert_map(results["facesZ"], means, matrix, [0, 1])
    np.testing.assert_allclose(
        results["facesZ"].design.drop_duplicates("participant_id")["z"], matrix[:, 1]
    )


@pytest.mark.parametrize(
    ("x", "entries", "conditions"),
    [
        (["group.*"], {"steps": [FACTOR]}, ["group.patient", "group.control"]),
        (["group.patient", "group.control"], {}, ["group.patient", "group.control"]),
        (["group"], {}, ["group.patient", "group.control"]),
        (["code.1", "code.2"], {}, ["code.2", "code.1"]),
        (["code"], {"model": {"Formula": "~ 0 + C(code)"}}, ["C(code)[T.2]", "C(code)[1]"]),
        (["group"], {"model": {"Formula": "group - 1"}}, ["group[patient]", "group[control]"]),
    ],
)
def test_the_ways_to_write_two_groups(bids, x, entries, conditions):
    values = bids.maps("contrast-faces", "subject")
    bids.table["code"] = np.resize([1.0, 2.0], 12)
    bids.table["unused"] = np.nan
    bids.save_table()
    node = dataset(x, **entries, Contrasts=[contrast(conditions, ["1/2", "-0.5"])])
    (result,) = described(bids.analyse(model_file(node))).values()
    assert_map(result, values, np.resize(np.eye(2), (12, 2)), [-1, 1])
    difference = (values[1::2].mean(axis=0) - values[::2].mean(axis=0)) / 2
    np.testing.assert_allclose(result.effect_img.get_fdata(), difference, atol=1e-5)
    assert len(result.summary["arrangement"]["group_names"]) == 2
    assert not said(result)


def test_group_by_and_filters(bids):
    values = {
        (session, name): bids.maps(f"ses-{session}_contrast-{name}", "subject")
        for session in ("pre", "post")
        for name in ("faces", "trialTypeHouses")
    }
    edges = [
        {"Source": "subject", "Destination": "split", "Filter": {"contrast": "trial_type.houses"}},
        {
            "Source": "subject",
            "Destination": "some",
            "Filter": {"group": ["patient"], "session": ["pre"]},
        },
    ]
    nodes = dataset(name="split", group_by=["contrast", "session", "group"]), dataset(name="some")
    results = bids.analyse(model_file(*nodes, Edges=edges))
    assert len(results) == 6
    split = results["node-split_ses-post_group-control_trialTypeHouses"]
    assert_map(split, values["post", "trialTypeHouses"][::2])
    assert_map(results["node-some_ses-pre_faces"], values["pre", "faces"][1::2])
    assert not any(map(said, results.values()))
    assert list(bids.analyse("model.json", node="some")) == ["faces", "trialTypeHouses"]


def test_sessions_that_a_model_pools_are_named_and_count_once(bids):
    values = [bids.maps(f"ses-{session}_contrast-faces", "subject") for session in ("01", "02")]
    (pooled,) = bids.analyse(model_file(dataset())).values()
    assert_map(pooled, sum(values) / 2)
    assert "the sessions 01, 02 are in one analysis" in said(pooled, "notes")
    paired = dataset(["subject", "session.02"])
    (change,) = bids.analyse(model_file(paired), no_report=False).values()
    assert_map(change, values[1] - values[0])
    change.save("out")
    for file in [*Path("out").rglob("*_summary.json"), *Path("out").rglob("report.html")]:
        assert "subject.05" not in file.read_text()


def test_any_of_two_conditions_gives_each_person_one_sign():
    bids = Bids(8)
    runs = [[bids.maps(f"run-{run}_contrast-{name}", "run") for run in (1, 2)] for name in "ab"]
    any_effect = contrast(["a", "b"], [[1, 0], [0, 1]], "F")
    node = dataset(["a", "b"], group_by=[], Contrasts=[any_effect])
    (result,) = described(bids.analyse(model_file(node), flips=256)).values()
    values = np.mean(runs, axis=1).reshape(16, -1)
    matrix = np.repeat(np.eye(2), 8, axis=0)
    assert_map(result, values.reshape(16, *SHAPE), matrix, np.eye(2), "F")
    patterns = 1 - 2 * (np.arange(256)[:, None] >> np.arange(8) & 1)
    flipped = (np.tile(signs, 2)[:, None] * values for signs in patterns)
    maxima = np.array([statistic_of(own, matrix, matrix[:, :0]).max() for own in flipped])
    expected = [(maxima >= height * (1 - 1e-5)).mean() for height in result.peaks["stat"]]
    np.testing.assert_allclose(result.peaks["p_fwe"], expected)
    with pytest.raises(dlm.InputError, match="mixes effects within and between"):
        bids.analyse("model.json", flips=0)


def test_rows_of_t_weights_are_tests_of_their_own_and_pass_is_none(bids):
    bids.maps("contrast-faces", "subject")
    tests = [contrast([1], [[1], [-1]]), contrast([1], [1], "pass", name="passed")]
    results = bids.analyse(model_file(dataset(Contrasts=tests)))
    assert list(results) == ["facesTest1", "facesTest2"]


def test_the_models_mask_is_the_groups_or_what_the_peoples_own_share(bids):
    bids.maps("task-x_space-S_contrast-faces", "subject")
    model = model_file(dataset(model={"Options": {"Mask": {"desc": "brain", "suffix": "mask"}}}))
    with pytest.raises(dlm.InputError, match="0 images fit its Mask"):
        bids.analyse(model)
    for number, who in enumerate([*bids.ids, "sub-99"]):
        own = np.arange(np.prod(SHAPE)).reshape(SHAPE) != number
        start = f"bids/derivatives/fmriprep/{who}/{who}"
        save(own, f"{start}_task-x_space-S_desc-brain_mask.nii.gz")
        save(own[:3], f"{start}_task-x_desc-brain_mask.nii.gz")
        save(own[:3], f"{start}_space-S_desc-brain_mask.nii.gz")
    save(np.pad(np.ones((5, 6, 4)), 2), "bids/derivatives/dlm/space-S_desc-brain/mask.nii.gz")
    assert bids.analyse(model)["faces"].summary["mask"]["n_voxels"] == np.prod(SHAPE) - 12
    save(np.pad(np.ones((5, 6, 4)), 2), "fit/desc-brain_mask.nii.gz")
    assert bids.analyse(model)["faces"].summary["mask"]["n_voxels"] == 120
    assert bids.analyse(model, mask="auto")["faces"].summary["mask"]["n_voxels"] == 720


@pytest.mark.parametrize(
    ("node", "named"),
    [
        (dataset(model={"Type": "meta"}), "the Type meta"),
        (dataset(steps=[{"Name": "Threshold", "Input": "age"}]), "the transformation Threshold"),
        (dataset(steps=[FACTOR | {"Constraint": "mean_zero"}]), "Constraint"),
        (dataset(steps=[{"Name": "Demean", "Input": "age", "Groupby": "sex"}]), "Groupby"),
        (dataset(steps=[{"Name": "Product", "Input": ["a", "b"]}]), "has no Output"),
        (dataset(model={"VarianceComponents": [{"Name": "a"}]}), "VarianceComponents"),
        (dataset(model={"Options": {"Aggregate": "pca"}}), "Aggregate"),
        (dataset(model={"Formula": "age + (1 | site)"}), r"has '\|'"),
        (dataset(model={"Formula": "age ** 2"}), r"has '\*\*'"),
        (dataset(model={"Formula": "y ~ age"}), "has 'y ~'"),
        (dataset(model={"Formula": "age +* ("}), "has an error"),
        (dataset(group_by=["subject"]), "GroupBy subject"),
        (dataset(Contrasts=[contrast([1], [1], "z")]), "the Test z"),
        (dataset(Contrasts=[contrast([1], [1], "pass")]), "without any t or F test"),
        (dataset(Contrasts=[contrast([1], [1, 2])]), "the Weights of test"),
        (dataset(Contrasts=[contrast([1], ["1/0"])]), "the Weights of test"),
        (dataset(Contrasts=[contrast([1], [1]), contrast([1], [-1])]), "of the same name"),
        (dataset(Contrasts=["age"]), "must be a JSON object"),
        ({"Level": "Dataset", "Name": "group", "Model": {"X": [1]}}, "has no GroupBy"),
    ],
)
def test_what_is_not_supported_is_refused_by_name_before_any_map_is_sought(node, named):
    model = model_file(dataset(name="fine"), node)
    with pytest.raises(dlm.InputError, match=rf"model\.json, node group.*{named}"):
        dlm.peak_inference_from_bids("nowhere", "nowhere", model)
    assert [one.name for one in read_stats_model(model, ["fine"])] == ["fine"]


@pytest.mark.parametrize(
    "node",
    [
        dataset(["age"], model={"Formula": "age + {open('ran', 'w')}"}),
        dataset(["age"], model={"Formula": "C(open('ran', 'w'))"}),
        dataset(["age"], model={"Formula": "`open('ran', 'w')`"}),
        dataset(["open('ran', 'w')"]),
        dataset(Contrasts=[contrast([1], ["open('ran', 'w')"])]),
        dataset(Contrasts=[contrast(["open('ran', 'w')"], [1])]),
    ],
)
def test_nothing_is_evaluated(bids, node):
    bids.maps("contrast-faces", "subject")
    with pytest.raises(dlm.InputError):
        bids.analyse(model_file(node))
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("node", "cause"),
    [
        (dataset(["weight"]), "needs weight, which is no column"),
        (dataset(["group.other"]), "Known here: group.control, group.patient"),
        (dataset(Contrasts=[contrast(["age"], [1])]), "weights age, but the design's columns"),
        (dataset(group_by=["contrast", "site"]), "groups or filters by site"),
        (dataset(["group"], steps=[{"Name": "Demean", "Input": "group"}]), "a factor"),
        (dataset(group_by=["contrast", "blank"]), "no effect map of a t contrast that fits"),
        (dataset([1, "age"]), "--accept uncentred"),
    ],
)
def test_a_node_that_does_not_fit_the_data_is_refused_alone(bids, node, cause):
    bids.table["blank"] = np.nan
    bids.save_table()
    bids.maps("contrast-faces", "subject")
    with pytest.warns(dlm.AnalysisWarning, match=cause):
        results = bids.analyse(model_file(dataset(name="fine"), node))
    assert list(results) == ["faces"]
    assert [name.partition("/")[0] for name in results.refused] == ["node-group"]


@pytest.mark.parametrize(
    ("edges", "cause"),
    [
        ([], "input from first, which is no lower node"),
        ([("subject", "first")], "input from 0 Edges"),
        ([("subject", "first"), ("run", "second"), ("subject", "second")], "input from 2 Edges"),
        ([("subject", "first"), ("subject", "subject")], "which is no lower node"),
    ],
)
def test_edges_that_give_no_one_source(edges, cause):
    listed = [{"Source": source, "Destination": target} for source, target in edges]
    model = model_file(dataset(name="first"), dataset(name="second"), Edges=listed)
    with pytest.raises(dlm.InputError, match=cause):
        read_stats_model(model, [])


@given(st.lists(st.sampled_from(["a", "C(g)", "a:C(g)", "b.c", "a:b.c", "C(n)", "0"]), min_size=1))
def test_a_formula_gives_formulaics_own_columns(terms):
    from formulaic import model_matrix

    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(12, 2)), columns=["a", "b.c"])
    table = table.assign(g=np.resize(["x", "Y", "z"], 12), n=np.resize([10, 2], 12))
    formula = " + ".join([*terms, "a"])
    variables = Variables("node", table.astype({"g": "category", "n": float}), range(12))
    expected = pd.DataFrame(model_matrix(formula, table), dtype=float)
    pd.testing.assert_frame_equal(code_terms(variables, list(table), formula), expected)


def test_centring_counts_a_person_once_for_all_their_sessions(bids):
    first = bids.maps("ses-1_contrast-faces", "subject")
    second = bids.maps("ses-2_contrast-faces", "subject", people=slice(4))
    means = np.concatenate([(first + second)[:4] / 2, first[4:]])
    results = bids.analyse(
        model_file(dataset([1, "age"], steps=[{"Name": "Demean", "Input": "age"}]))
    )
    age = bids.table["age"]
    assert_map(results["faces"], means, np.column_stack([np.ones(12), age - age.mean()]), [1, 0])


def test_all_of_the_input_is_applied_or_refused(bids):
    values = bids.maps("feature-a_contrast-faces")
    bids.maps("feature-b_contrast-faces")
    wanted = {"feature": "a", "group": ["patient"], "Subject": bids.ids[2:], "suffix": "bold"}
    node = dataset() | {"Transformations": None}
    (result,) = bids.analyse(model_file(node, Input=wanted, Edges=None)).values()
    assert_map(result, values[3::2])
    for wrong, cause in (({"site": "a"}, "filters by site"), ({"feature": []}, "no effect map")):
        with pytest.raises(dlm.InputError, match=cause):
            bids.analyse(model_file(node, Input=wrong))
    edge = {"Source": "subject", "Destination": "group", "Filters": {"group": "patient"}}
    with pytest.raises(dlm.InputError, match="Filters is not supported"):
        bids.analyse(model_file(node, Edges=[edge]))


def test_a_map_that_pools_sessions_does_not_stand_for_one(bids):
    values = {n: bids.maps(f"ses-{n}_run-1_contrast-faces", "run") for n in (1, 2)}
    pooled = bids.maps("contrast-faces", "subject")
    assert_map(bids.analyse(model_file(dataset(), Input={"session": [1, 2]}))["faces"], pooled)
    assert_map(bids.analyse(model_file(dataset(), Input={"session": 2}))["faces"], values[2])
    by_session = bids.analyse(model_file(dataset(group_by=["contrast", "session"])))
    assert_map(by_session["ses-1_faces"], values[1])


def test_a_subject_node_that_is_partly_fitted_loses_nobody(bids):
    faces, houses = (bids.maps(f"run-1_contrast-{name}", "run") for name in ("faces", "houses"))
    combined = bids.maps("contrast-faces", "subject", people=slice(8))
    edges = [
        {"Source": "run", "Destination": "subject"},
        {"Source": "subject", "Destination": "group"},
    ]
    edges[1]["Filter"] = {"contrast": ["faces", "houses", "tools"]}
    results = bids.analyse(model_file(dataset(), Edges=edges))
    assert_map(results["faces"], np.concatenate([combined[:8], faces[8:]]))
    assert_map(results["houses"], houses)
    assert "has no maps of tools" in said(results["houses"])


def test_a_first_level_contrast_may_have_the_name_of_a_column(bids):
    values = bids.maps("contrast-age", "subject")
    bids.maps("contrast-ageAge", "subject")
    node = dataset([1, "age"], steps=[{"Name": "Demean", "Input": "age"}])
    with pytest.warns(dlm.AnalysisWarning, match="Another analysis has the files"):
        results = bids.analyse(model_file(node))
    assert results.refused == ["node-group/contrast-ageAge"]
    assert_map(results["ageAge"], values, np.column_stack([bids.table["age"], np.ones(12)]), [1, 0])
    with pytest.raises(dlm.InputError, match="both an incoming contrast and a column"):
        bids.analyse(model_file(node | {"GroupBy": []}))


def test_groups_may_be_coded_with_signs(bids):
    values = bids.maps("contrast-faces", "subject", people=slice(10))
    bids.table["g"] = [-1, 1] * 5 + [7, np.nan]
    bids.table["g"] = bids.table["g"].astype("Int64")
    bids.save_table()
    results = bids.analyse(model_file(dataset(group_by=["contrast", "g"])))
    assert list(results) == ["g-minus1_faces", "g-1_faces"]
    assert_map(results["g-1_faces"], values[1:10:2])
    assert "sub-11, sub-12" in said(results["g-1_faces"])


def test_a_session_that_is_not_fitted_falls_back_on_its_runs(bids):
    runs = [bids.maps(f"ses-{n}_run-1_contrast-faces", "run") for n in (1, 2)]
    fitted = bids.maps("ses-1_contrast-faces", "subject")
    results = bids.analyse(model_file(dataset(group_by=["contrast", "session"])))
    assert_map(results["ses-1_faces"], fitted)
    assert_map(results["ses-2_faces"], runs[1])


@pytest.mark.parametrize("has_model", [True, False])
def test_subject_maps_serve_though_the_runs_differ_in_acquisition(bids, has_model):
    bids.maps("acq-A_rec-x_run-1_contrast-faces", "run", people=slice(6))
    bids.maps("acq-B_rec-x_run-1_contrast-faces", "run", people=slice(6, 12))
    combined = bids.maps("contrast-faces", "subject")
    (result,) = bids.analyse(model_file(dataset()) if has_model else None).values()
    assert_map(result, combined)


def test_a_variable_that_varies_within_people_can_be_scaled(bids):
    pre, post = (bids.maps(f"ses-{n}_contrast-faces", "subject") for n in (1, 2))
    steps = [{"Name": "Scale", "Input": "session.2", "Output": "time"}]
    (result,) = bids.analyse(model_file(dataset(["subject", "time"], steps=steps))).values()
    assert_map(result, post - pre)


def test_everyone_needs_a_mask_of_the_models_task(bids):
    bids.maps("contrast-faces", "subject")
    node = dataset(model={"Options": {"Mask": {"desc": "brain"}}})
    model = model_file(node, Input={"task": "x"})
    for who in bids.ids:
        with pytest.raises(dlm.InputError, match=r"fits? its Mask"):
            bids.analyse(model)
        save(np.ones(SHAPE), f"bids/{who}/{who}_task-x_desc-brain_mask.nii.gz")
        save(np.pad(np.ones((5, 6, 4)), 2), f"bids/{who}/{who}_task-y_desc-brain_mask.nii.gz")
    assert bids.analyse(model)["faces"].summary["mask"]["n_voxels"] == np.prod(SHAPE)


@pytest.mark.parametrize("name", ["ses", "session", "Acquisition"])
def test_a_column_with_an_entitys_name_is_not_passed_over(bids, name):
    values = bids.maps("contrast-faces", "subject")
    bids.table[name] = ["low", "high"] * 6
    bids.save_table()
    for group_by, wanted in ((["contrast", name], {}), (["contrast"], {name: "low"})):
        with pytest.raises(dlm.InputError, match=f"{name} could be an entity or the column"):
            bids.analyse(model_file(dataset(group_by=group_by), Input=wanted))
    assert_map(bids.analyse()["faces"], values)


def test_a_group_of_one_is_refused_as_that(bids):
    bids.maps("contrast-faces", "subject")
    bids.table.loc[4, "group"] = "other"
    bids.save_table()
    with pytest.warns(dlm.AnalysisWarning, match="Too few subjects: only sub-05"):
        results = bids.analyse(model_file(dataset(group_by=["contrast", "group"])))
    assert results.refused == ["node-group/group-other_contrast-faces"]


def test_a_level_may_be_called_subject(bids):
    values = {name: bids.maps(f"contrast-role{name}", "subject") for name in ("Subject", "Object")}
    results = bids.analyse(model_file(dataset(["role.subject", "role.object"], group_by=[])))
    assert list(results) == ["roleSubject", "roleObject"]
    assert_map(results["roleSubject"], values["Subject"])


def test_some_peoples_acquisition_is_not_taken_for_everyones(bids):
    multiband = bids.maps("acq-mb_run-1_contrast-faces", "run", people=slice(7))
    bids.maps("run-1_contrast-faces", "run", people=slice(7, 12))
    combined = bids.maps("contrast-faces", "subject")
    assert_map(bids.analyse(select={"acq": "mb"})["faces"], multiband[:7])
    model = model_file(dataset(), Input={"acquisition": "mb"})
    assert_map(bids.analyse(model)["faces"], multiband[:7])
    (everyone,) = bids.analyse(model_file(dataset())).values()
    assert_map(everyone, combined)
    assert "acq" not in everyone.analysis


def test_runs_in_another_space_add_no_analysis(bids):
    for space in ("MNI", "T1w"):
        bids.maps(f"run-1_space-{space}_contrast-faces", "run")
    combined = bids.maps("space-MNI_contrast-faces", "subject")
    (result,) = bids.analyse(model_file(dataset())).values()
    assert_map(result, combined)


def test_a_missing_node_is_the_mean_that_its_group_by_asks_for(bids):
    names = ("ses-1_run-1", "ses-1_acq-mb_run-2", "ses-2_run-1")
    a, b, c = (bids.maps(f"{name}_contrast-faces", "run") for name in names)
    (result,) = bids.analyse(model_file(dataset())).values()
    assert_map(result, (a + b + c) / 3)
    by_session = {
        "Level": "Session",
        "Name": "session",
        "GroupBy": ["session", "subject", "contrast"],
    }
    (result,) = bids.analyse(
        model_file(dataset(), lower=[RUN, SUBJECT | by_session, SUBJECT])
    ).values()
    assert_map(result, ((a + b) / 2 + c) / 2)
    fitted = bids.maps("contrast-faces", "subject", people=slice(8))
    (result,) = bids.analyse(model_file(dataset())).values()
    assert_map(result, np.concatenate([fitted[:8], (a + b + c)[8:] / 3]))


def test_no_analysis_is_named_after_a_person(bids):
    bids.maps("contrast-faces", "subject")
    by_person = dataset(name="each", group_by=["contrast", "participant_id"])
    with pytest.warns(dlm.AnalysisWarning, match="leaves no group"):
        assert bids.analyse(model_file(dataset(), by_person)).refused == ["node-each/analysis"]


def lower_mean(*group_by):
    return SUBJECT | {
        "Level": "Session",
        "Name": "session",
        "GroupBy": ["subject", "contrast", *group_by],
    }


def test_sessions_that_a_missing_node_averages_are_not_counted_as_rows(bids):
    means = {}
    for name in "ab":
        runs = ("ses-1_run-1", "ses-1_run-2", "ses-2_run-1")
        first, second, later = (bids.maps(f"{run}_contrast-{name}", "run") for run in runs)
        means[name] = ((first + second) / 2 + later) / 2
    paired = dataset(["a", "b", "subject"], group_by=[], Contrasts=[contrast(["a", "b"], [1, -1])])
    model = model_file(paired, lower=[RUN, lower_mean("session"), SUBJECT])
    (result,) = bids.analyse(model).values()
    assert_map(result, means["a"] - means["b"])
    assert "runs, node by node" in dlm.report.methods_text(result)


def test_acquisitions_that_a_missing_node_averages_are_one_analysis(bids):
    a, b = (bids.maps(f"acq-{name}_contrast-faces", "run") for name in "ab")
    model = model_file(dataset(), lower=[RUN, lower_mean("acquisition"), SUBJECT])
    (result,) = bids.analyse(model).values()
    assert_map(result, (a + b) / 2)


def test_an_acquisition_that_only_the_runs_name_divides_no_node(bids):
    sessions = []
    for session, runs in (("ses-1", "run-1"), ("ses-2", "acq-mb_run-1")):
        bids.maps(f"{session}_{runs}_contrast-a", "run")
        sessions.append(bids.maps(f"{session}_contrast-a", "session"))
    fitted = lower_mean("session") | {
        "DummyContrasts": None,
        "Contrasts": [contrast([1], [1], name="a")],
    }
    (result,) = bids.analyse(model_file(dataset(), lower=[RUN, fitted])).values()
    assert_map(result, sum(sessions) / 2)


def test_an_input_of_several_sessions_keeps_those_who_have_them_all(bids):
    both = bids.maps("contrast-a", "subject", people=slice(8))
    dropouts = bids.maps("ses-1_contrast-a", "subject", people=slice(8, 12))
    (result,) = bids.analyse(model_file(dataset(), Input={"session": ["1", "2"]})).values()
    assert_map(result, np.concatenate([both[:8], dropouts[8:]]))


@pytest.mark.parametrize("wanted", [{"session": "1"}, {"run": [1]}])
def test_maps_that_the_model_did_not_make_are_not_taken_to_fit_its_input(bids, wanted):
    bids.maps("task-x_contrast-a")
    with pytest.raises(dlm.InputError, match="any Input"):
        bids.analyse(model_file(dataset(), Input=wanted))


def test_a_session_that_a_lower_edge_stops_is_not_said_to_be_pooled(bids):
    for session in (1, 2):
        bids.maps(f"ses-{session}_run-1_contrast-a", "run")
    fitted = bids.maps("contrast-a", "subject")
    edges = [
        {"Source": "run", "Destination": "subject", "Filter": {"session": ["1"]}},
        {"Source": "subject", "Destination": "group"},
    ]
    (result,) = bids.analyse(model_file(dataset(), Edges=edges)).values()
    assert_map(result, fitted)
    assert not any("sessions" in note for note in result.summary["notes"])


@pytest.mark.parametrize(("repeats", "group_by"), [("run", ()), ("ses", ("session",))])
def test_a_paired_test_of_repeats_has_the_t_and_the_d_of_their_means(bids, repeats, group_by):
    a, b = (
        np.mean([bids.maps(f"{repeats}-{n}_contrast-{name}", "run") for n in (1, 2, 3)], axis=0)
        for name in "ab"
    )
    subject = SUBJECT | {"GroupBy": ["subject", "contrast", *group_by]}
    node = dataset(["a", "b", "subject"], group_by=[], Contrasts=[contrast(["a", "b"], [1, -1])])
    model = model_file(node, lower=[RUN, subject])
    (result,) = bids.analyse(model, no_effect_correction=False).values()
    assert_map(result, a - b)
    np.testing.assert_allclose(result.peaks["cohens_d"], result.peaks["stat"] / np.sqrt(len(a)))
