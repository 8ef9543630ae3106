import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.spatial import ConvexHull, distance
from spheres import FACES, POINTS, analyse, gifti, gifti_mesh

from nipype_dlm import report
from nipype_dlm.cli import main
from nipype_dlm.report.map_figures import plot_projections
from nipype_dlm.report.mesh_views import peaks_in, rasterize, views_of
from nipype_dlm.report.page import render


def test_the_near_side_of_a_sphere_is_drawn_whole_and_hides_the_far_side():
    raster = rasterize(POINTS, FACES, np.eye(3), (112, 112))
    rows, columns = np.indices((112, 112)) - 55.5
    radii = np.hypot(rows, columns)
    assert raster.covered[radii < 47].all()
    assert not raster.covered[radii > 51].any()
    assert raster.is_visible[POINTS[:, 2] > 3].all()
    assert not raster.is_visible[POINTS[:, 2] < -3].any()
    # Each pixel shows the point under it, at 2.5 pixels to the mm, with y upward.
    shown = np.einsum("pc,pck->pk", raster.weights, POINTS[raster.corners])
    np.testing.assert_allclose(2.5 * shown[:, 0], columns[raster.covered], atol=1e-3)
    np.testing.assert_allclose(2.5 * shown[:, 1], -rows[raster.covered], atol=1e-3)


def test_peaks_are_marked_on_the_side_that_they_face(on_spheres):
    views = views_of(on_spheres.surface)
    captions = [f"{s} cortex, {v}" for s in ("Left", "Right") for v in ("lateral", "medial")]
    assert [view.caption for view in views] == captions
    marked = set()
    for view, toward_x in zip(views, [-1, 1, 1, -1], strict=True):
        placed = peaks_in(view, views, on_spheres.peaks)
        x, y, _ = POINTS[placed["vertex"].to_numpy(int)].T
        assert (toward_x * x > -1).all()
        # Seen from the right, the front of the brain is on the picture's right.
        np.testing.assert_allclose(placed["column"], 299.5 + toward_x * y * 388 / 40, atol=1e-2)
        marked |= set(placed["peak"])
    assert marked == set(on_spheres.peaks["peak"])


def test_the_methods_speak_of_vertices(on_spheres):
    text = report.methods_text(on_spheres)
    assert "324 vertices" in text
    assert "ring of neighbours" in text
    assert "voxel" not in text


@pytest.mark.parametrize("options", [{"smooth": 3}, {"boundary": "exclude"}, {"method": "flips"}])
@pytest.mark.slow
def test_a_report_of_grayordinates(spheres, options):
    result = analyse(spheres.ciftis(*spheres.grayordinates()), spheres.meshes, **options)
    page = render([result])
    assert "vertices and 96 voxels" in page
    assert '<td class="text">Left cortex</td>' in page
    assert "MNI152" not in page
    assert ("smoothed along the surface and within each structure" in page) == ("smooth" in options)
    for is_voxel, peaks in result.peaks.groupby(result.peaks["vertex"].isna()):
        ax = report.plot_peak_slices(result, Figure().add_subplot(), peak=peaks["peak"].iloc[0])
        # The panels, and a colour bar.
        assert len(ax.child_axes) == (3 if is_voxel else 2) + 1


@pytest.mark.slow
def test_the_surface_demo_finds_its_effects(capsys):
    assert main(["demo", "--surface", "--rtol", "0.2", "--no-report", "--out", "demo"]) == 0
    assert capsys.readouterr().out.count(": found") == 4


def test_an_uneven_mesh_casts_a_shadow_without_pinholes():
    random = np.random.default_rng(0)
    points = random.normal(size=(3000, 3))
    points = (20 * points / np.linalg.norm(points, axis=1, keepdims=True)).astype(np.float32)
    mesh = gifti_mesh(points, ConvexHull(points).simplices.astype(np.int32), "L")
    kernel = np.exp(-(distance.cdist(points, points) ** 2) / (2 * 2.0**2))
    images = [gifti(row, "L") for row in random.normal(size=(12, len(points))) @ kernel]
    ax = plot_projections(analyse(images, mesh, method="flips", flips=200), Figure().add_subplot())
    shadows = [picture.get_array()[..., 3] > 0 for picture in ax.images]
    assert len(shadows) == 4
    for shadow in shadows:
        assert 0.5 < shadow.mean() < np.pi / 4
        np.testing.assert_array_equal(shadow, ndimage.binary_fill_holes(shadow))
