import numpy as np
from scipy.ndimage import gaussian_filter

from bidsbayes.space.volume import Grid, Voxels


def test_smoothing_matches_scipy_inside_a_ragged_mask():
    rng, zooms = np.random.default_rng(0), np.array([2.0, 3.0, 4.0])
    voxels = Voxels(Grid((9, 8, 7), np.diag([*zooms, 1])), rng.random((9, 8, 7)) < 0.7)
    values = rng.random(len(voxels))
    top, bottom = (
        gaussian_filter(v, 6 / 2.35482 / zooms, mode="constant", truncate=6)
        for v in (voxels.scatter(values), voxels.mask * 1.0)
    )
    np.testing.assert_allclose(voxels.smoother(6)(values), voxels.gather(top / bottom), atol=1e-4)
