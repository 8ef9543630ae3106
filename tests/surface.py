"""Everything that users' programs can name. tests/data/released.json holds it for each release."""

import inspect
from argparse import SUPPRESS
from functools import cache

import nipype_dlm as dlm
from nipype_dlm import interfaces, report, validation, workflows
from nipype_dlm.cli.parser import build_parser

_COMPARED = {"compare": True, "cluster_threshold": 0.001}
EVERY_STEP = {
    workflows.init_second_level_wf: _COMPARED,
    workflows.init_stat_map_wf: _COMPARED | {"check_calibration": 10},
}


@cache
def _subcommands():
    (commands,) = [a for a in build_parser()._actions if isinstance(a.choices, dict)]
    return commands.choices


def flags_by_command():
    return {name: sorted(sub._option_string_actions) for name, sub in _subcommands().items()}


def offered_flags(command):
    """Those that --help shows."""
    flags = _subcommands()[command]._option_string_actions
    return {flag for flag, action in flags.items() if action.help != SUPPRESS}


def public_surface():
    """Lists of names, by what they belong to. A positional parameter's name has its place."""
    surface = {f"nipype-dlm {name}": flags for name, flags in flags_by_command().items()}
    for module in (dlm, interfaces, report, validation, workflows):
        surface[module.__name__] = sorted(module.__all__)
        for name in module.__all__:
            if inspect.isfunction(function := getattr(module, name)):
                surface[name] = [
                    own.name if own.kind is own.KEYWORD_ONLY else f"{place} {own.name}"
                    for place, own in enumerate(inspect.signature(function).parameters.values())
                    if own.kind is not own.VAR_KEYWORD
                ]
    for name in interfaces.__all__:
        interface = getattr(interfaces, name)
        surface[f"{name} inputs"] = sorted(interface.input_spec().editable_traits())
        surface[f"{name} outputs"] = sorted(interface.output_spec().editable_traits())
    for name in workflows.__all__:
        factory = getattr(workflows, name)
        workflow = factory(atlas="a.nii", atlas_labels="a.tsv", **EVERY_STEP[factory])
        surface[f"{name} nodes"] = workflow.list_node_names()
        for end in ("inputnode", "outputnode"):
            surface[f"{name} {end}"] = sorted(workflow.get_node(end).inputs.editable_traits())
    return surface
