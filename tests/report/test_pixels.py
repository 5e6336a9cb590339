"""Pictures that are placed, sampled and encoded without matplotlib's help."""

import io

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from scipy.ndimage import map_coordinates

from bidsbayes.outputs.anatomy import Anatomy
from bidsbayes.report.glass import draw_glass
from bidsbayes.report.png import png_bytes
from bidsbayes.report.raster import Box, Raster
from bidsbayes.report.views.slices import Slices
from bidsbayes.space.volume import Grid, Voxels


def drawn(figure):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def random_bytes(*shape):
    return np.random.default_rng(0).integers(0, 256, shape, np.uint8)


@pytest.mark.parametrize("shape", [(1, 1), (7, 31), (200, 3)])
def test_pillow_reads_a_png_back(shape):
    pixels = random_bytes(*shape, 3)
    image = Image.open(io.BytesIO(png_bytes(pixels, dpi=300)))
    np.testing.assert_array_equal(image, pixels)
    assert image.info["dpi"] == pytest.approx((300, 300), abs=0.1)


@pytest.mark.parametrize(("left", "bottom"), [(1, 1), (-1, 2), (4, -1), (9, 0)])
def test_a_raster_fills_its_box_and_is_cut_at_the_figures_edge(left, bottom):
    pixels = random_bytes(2, 3, 3)
    figure = Figure((5, 3), dpi=10)
    figure.add_artist(Raster(pixels, Box(left, bottom, 3, 2)))
    sheet = np.full((20, 20, 3), 255, np.uint8)  # in inches, with the figure's lower left at row 10 and column 5
    sheet[8 - bottom : 10 - bottom, 5 + left : 8 + left] = pixels
    np.testing.assert_array_equal(drawn(figure), sheet[7:10, 5:10].repeat(10, 0).repeat(10, 1))


def test_the_anatomy_is_sampled_as_scipy_does():
    voxels = Voxels(Grid((8, 9, 7), np.diag([3.0, 3, 3, 1])), np.ones((8, 9, 7), bool))
    affine = np.array([[-1.0, 0, 0, 18], [0, 1.5, 0, 2], [0, 0, 1, -1], [0, 0, 0, 1]])
    anatomy = Anatomy(random_bytes(20, 15, 22), affine, "noise")
    indices = [np.linspace(0, 7, 12), np.array([4.3]), np.linspace(0.1, 6, 9)]
    mm = 3 * np.stack(np.meshgrid(*indices, indexing="ij"), axis=-1)
    expected = map_coordinates(anatomy.grey, np.moveaxis((mm - affine[:3, 3]) / (-1, 1.5, 1), -1, 0), order=1)
    got = Slices.of(voxels, np.zeros((8, 9, 7), np.uint8), anatomy).grey_at(indices)
    np.testing.assert_allclose(got.astype(int), expected, atol=1)
    assert (expected == 0).sum() >= 9  # some lie outside the image


@pytest.mark.parametrize("in_mni", [True, False])
def test_a_finding_at_the_right_front_and_top_is_there_in_the_glass_brain(in_mni):
    affine = np.array([[-10.0, 0, 0, 60], [0, 10, 0, -90], [0, 0, 10, -50], [0, 0, 0, 1]])  # from right to left
    mask = np.pad(np.ones((11, 14, 11), bool), 1)
    voxels = Voxels(Grid(mask.shape, affine), mask)
    found = np.all(voxels.positions(np.arange(len(voxels))) == (40, 40, 50), axis=1)
    figure = Figure((6, 2), dpi=50)
    slices = Slices.of(voxels, np.zeros(mask.shape, np.uint8), None)
    draw_glass(figure, [Box(left, 0, 2, 2) for left in (0, 2, 4)], slices, 1.0 * found, colormaps["bwr"], in_mni)
    for view in np.split(drawn(figure).astype(int), 3, axis=1):
        rows, columns = np.nonzero(view[..., 0] - view[..., 1] > 100)
        assert len(rows) and rows.max() < 40 and columns.min() > 60
