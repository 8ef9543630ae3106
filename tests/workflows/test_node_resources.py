"""What the nodes ask of a scheduler."""

from nipype_dlm.workflows import init_second_level_wf


def test_nodes_declare_their_resources():
    workflow = init_second_level_wf(n_procs=3, compare=True)
    nodes = [
        workflow.get_node(name) for name in workflow.list_node_names() if "putnode" not in name
    ]
    assert {node.name for node in nodes if node.n_procs == 3} == {
        "independence",
        "mask",
        "fit",
        "covariance",
        "smoothness",
        "calibrated_pvalues",
        "correct_effects",
    }
    assert {node.mem_gb for node in nodes} == {1}
