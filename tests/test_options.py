"""The signatures, the flags and the traits all follow the one list of options."""

import inspect
from dataclasses import fields
from typing import get_type_hints

import pytest
from surface import flags_by_command

import nipype_dlm as dlm
from nipype_dlm import interfaces, workflows
from nipype_dlm.inputs import types as accepted
from nipype_dlm.options import DEFAULTS, ONLY_FOR_IMAGES, RULES, Options
from nipype_dlm.pipeline.keywords import GroupKeywords, OptionKeywords

TYPES = get_type_hints(Options, localns=vars(accepted))
FOR_MAPS = [name for name in RULES if name not in ONLY_FOR_IMAGES]
FOR_IMAGES = [name for name in RULES if name != "check_calibration"]
# These traits take fewer values than the option does, and say so.
NARROWER = {("CalibratedPValues", "covariance"), ("SignFlipBatch", "method")}
NARROWER |= {(name, "flips") for name in ("CalibratedPValues", "SignFlipBatch", "SignFlipPValues")}
FUNCTIONS = [
    (dlm.peak_inference, FOR_IMAGES),
    (dlm.peak_inference_from_model, FOR_IMAGES),
    (dlm.peak_inference_from_map, FOR_MAPS),
    (workflows.init_second_level_wf, FOR_IMAGES),
    (workflows.init_stat_map_wf, FOR_MAPS),
]


@pytest.mark.parametrize(("function", "options"), FUNCTIONS)
def test_each_option_is_a_keyword_with_its_type_default_and_help(function, options):
    parameters = inspect.signature(function).parameters
    hints = get_type_hints(function)
    text = " ".join(function.__doc__.split())
    assert [name for name in parameters if name in RULES] == options
    for name in options:
        assert parameters[name].kind is inspect.Parameter.KEYWORD_ONLY
        assert parameters[name].default == DEFAULTS[name]
        assert hints[name] == TYPES[name]
        assert RULES[name].help[1:] in text
    assert [name for name in parameters if name not in text] == []


def test_the_overloads_take_the_same_keywords():
    assert get_type_hints(OptionKeywords) == {name: TYPES[name] for name in FOR_IMAGES}
    hints = get_type_hints(dlm.peak_inference)
    parameters = inspect.signature(dlm.peak_inference).parameters.values()
    keywords = {own.name: hints[own.name] for own in parameters if own.kind is own.KEYWORD_ONLY}
    assert get_type_hints(GroupKeywords) == keywords


@pytest.mark.parametrize(("command", "options"), [("run", list(RULES)), ("map", FOR_MAPS)])
def test_each_option_is_a_flag(command, options):
    flags = [flag[2:].replace("-", "_") for flag in flags_by_command()[command]]
    assert sorted(set(flags) & set(RULES)) == sorted(options)


def test_each_option_is_a_trait_with_its_default_and_help():
    # These shape the graph instead.
    found = {"compare", "no_report", "n_procs", "no_assumption_check"}
    for name in interfaces.__all__:
        spec = getattr(interfaces, name).input_spec()
        for option in set(spec.editable_traits()) & set(RULES):
            found.add(option)
            trait = spec.trait(option)
            assert trait.desc == RULES[option].help or (name, option) in NARROWER
            is_fixed = option == "method" and name.startswith("SignFlip")
            default = "flips" if is_fixed else DEFAULTS[option]
            assert not trait.usedefault or getattr(spec, option) == default
    assert found == {option.name for option in fields(Options)}


def test_every_public_function_says_what_it_returns():
    for module in (dlm, dlm.report, workflows):
        for name in module.__all__:
            if inspect.isfunction(function := getattr(module, name)):
                assert "Returns\n" in function.__doc__, name


def test_a_fitted_map_takes_an_option_for_images_only_if_it_is_off(baseline):
    options = {"fwhm": 6, "rtol": 0.2, "resample": False}
    assert len(dlm.peak_inference_from_map(baseline.stat_img, smooth=None, **options).peaks)
    with pytest.raises(dlm.InputError, match="smooth cannot be applied to a fitted map"):
        dlm.peak_inference_from_map(baseline.stat_img, smooth=6, **options)


def test_a_warning_points_to_the_callers_line(baseline):
    with pytest.warns(dlm.AnalysisWarning) as caught:
        dlm.peak_inference_from_map(baseline.stat_img, fwhm=6, rtol=0.2)
    assert caught[0].filename == __file__
