"""Each peak is judged by the noise of its own place, and given the threshold that it passed."""

import numpy as np
import pytest

from nipype_dlm.domains.lattice import Lattice
from nipype_dlm.inference.law_choice import Peaks, peak_tails
from nipype_dlm.model.statistic import Statistic
from nipype_dlm.noise.covariance import NeighborhoodCovariance
from nipype_dlm.noise.noise_model import NoiseModel
from nipype_dlm.options import Options

LINE = Lattice(np.ones((4, 1, 1), bool), np.eye(4))


def test_a_closed_form_is_conditional_on_the_height_threshold():
    noise = NoiseModel(NeighborhoodCovariance.from_rho([0.5] * 3), LINE)
    peaks = Peaks(np.array([3.0, 4.0]), np.arange(2), np.zeros(2, int), 26, Statistic(), noise)
    tails = peak_tails("rft", peaks, Options(method="rft", height_threshold=2.0))
    # Cheng and Schwartzman's survival in 3D is 0.395 at 2, 0.0673 at 3 and 0.00368 at 4.
    assert np.exp(tails.log_p) == pytest.approx(np.array([0.0673, 0.00368]) / 0.395, rel=0.01)


def test_each_voxel_gets_the_covariance_of_its_own_class():
    rhos = [0.2, 0.5, 0.8]
    classes = tuple(NeighborhoodCovariance.from_rho([rho] * 3) for rho in rhos)
    labels = np.array([1, 1, 2, 3], np.uint8).reshape(LINE.box.shape)
    local = NeighborhoodCovariance(classes[1].matrix, {}, classes, labels)
    rho_of_voxel = np.zeros(4)
    for own in NoiseModel(local, LINE).classes_among(np.arange(4), 26):
        rho_of_voxel[own.members] = 1 - own.vicinity.drop[0]
    assert rho_of_voxel == pytest.approx([0.2, 0.2, 0.5, 0.8])
