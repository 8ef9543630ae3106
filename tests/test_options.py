"""What a user sees of the one list of options: keywords, help and refusals."""

import inspect

import pytest
from surface import offered_flags

import nipype_dlm as dlm
from nipype_dlm import workflows

FOR_IMAGES = [dlm.peak_inference, dlm.peak_inference_from_model, workflows.init_second_level_wf]
FOR_MAPS = [dlm.peak_inference_from_map, workflows.init_stat_map_wf]


@pytest.mark.parametrize("function", FOR_IMAGES + FOR_MAPS)
def test_help_and_completion_see_each_keyword(function):
    parameters = inspect.signature(function).parameters
    assert str(parameters["alpha"]) == "alpha: float = 0.05"
    assert str(parameters["covariance"]) == "covariance: 'CovarianceSource' = 'stationary'"
    assert parameters["alpha"].kind is inspect.Parameter.KEYWORD_ONLY
    assert ("flips" in parameters) == (function in FOR_IMAGES)
    assert ("check_calibration" in parameters) == (function in FOR_MAPS)
    text = " ".join(function.__doc__.split())
    assert "for FDR and FWE alike; between 0 and 1. By default, 0.05." in text
    assert [name for name in parameters if name not in text] == []


@pytest.mark.parametrize(
    ("command", "function"), [("run", dlm.peak_inference), ("map", dlm.peak_inference_from_map)]
)
def test_the_flags_are_the_keywords(command, function):
    _, *keywords = inspect.signature(function).parameters
    of_the_command = {"-h", "--help", "--out", "--work-dir", "--plugin", "--plugin-args"}
    flags = {f"--{name.replace('_', '-')}" for name in keywords}
    assert offered_flags(command) - of_the_command == flags


def test_every_public_function_says_what_it_returns():
    for module in (dlm, dlm.report, workflows):
        for name in module.__all__:
            if inspect.isfunction(function := getattr(module, name)):
                assert "Returns\n" in function.__doc__, name


@pytest.mark.parametrize("option", [{"smooth": 6}, {"flips": 5000}, {"no_assumption_check": True}])
def test_a_fitted_map_takes_no_option_for_images(baseline, option):
    with pytest.raises(dlm.InputError, match=f"{min(option)} cannot be applied to a fitted map"):
        dlm.peak_inference_from_map(baseline.stat_img, fwhm=6, **option)


def test_a_warning_points_to_the_callers_line(baseline):
    with pytest.warns(dlm.AnalysisWarning) as caught:
        dlm.peak_inference_from_map(baseline.stat_img, fwhm=6, rtol=0.2)
    assert caught[0].filename == __file__
