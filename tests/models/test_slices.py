import numpy as np

from bidsbayes.models.slices import to_reference


def test_the_reference_gives_each_voxel_its_own_designs_coefficients_and_residual_sum():
    rng = np.random.default_rng(0)
    reference = rng.standard_normal((30, 4))
    designs = reference + 0.5 * rng.standard_normal((2, 30, 4))
    bold = rng.standard_normal((30, 6))
    groups = np.arange(6) % 2
    moved = bold.copy()
    to_reference(moved, designs, reference, groups)
    for group, design in enumerate(designs):
        coefficients, squares, *_ = np.linalg.lstsq(reference, moved[:, groups == group])
        own_coefficients, own_squares, *_ = np.linalg.lstsq(design, bold[:, groups == group])
        np.testing.assert_allclose(coefficients, own_coefficients, atol=1e-5)
        np.testing.assert_allclose(squares, own_squares, rtol=1e-5)
