from functools import partial

import numpy as np
import pytest

from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.models.components import explained_by, noise_sd
from bidsbayes.models.convsparse import fit_convolutive
from bidsbayes.models.shiftcp import fit_shifted_cp
from bidsbayes.models.shiftnmf import fit_shifted_nmf
from bidsbayes.models.smoothsparse import fit_smooth_sparse, laplacian
from bidsbayes.models.sparse import fit_sparse

INDICES = np.argwhere(np.ones((4, 4, 3)))
DATA = np.random.default_rng(0).integers(0, 3000, (24, 48)).astype(float)


def fit(model, data=DATA, **changes):
    rng = np.random.default_rng(0)
    functions = {
        "sparse": partial(fit_sparse, data, indices=INDICES, sweeps=2),
        "smoothsparse": partial(fit_smooth_sparse, data, difference=laplacian(INDICES), rng=rng, sweeps=2),
        "shiftnmf": partial(fit_shifted_nmf, data, rng=rng, restarts=1, sweeps=2),
        "shiftcp": partial(fit_shifted_cp, np.stack(np.split(data, 2)), sweeps=2),
        "convsparse": partial(fit_convolutive, data, lags=2, rng=rng, restarts=1),
    }
    return functions[model](**{"components": 1} | changes)


MODELS = ["sparse", "smoothsparse", "shiftnmf", "shiftcp", "convsparse"]


@pytest.mark.parametrize("shape", [(20, 600), (600, 20)])
def test_the_noise_is_measured_beside_strong_components(shape):
    rng = np.random.default_rng(0)
    signal = rng.normal(0, 20, (shape[0], 5)) @ rng.standard_normal((5, shape[1]))
    assert noise_sd(signal + rng.normal(0, 3, shape), 5) == pytest.approx(3, rel=0.02)


def test_the_shares_of_overlapping_components_add_up_to_the_fit():
    rng = np.random.default_rng(0)
    courses = rng.random((30, 2))
    maps = rng.random((2, 40))
    noise = rng.normal(0, 0.3, (30, 40))
    data = courses @ maps + noise
    assert explained_by(data, courses, maps).sum() == pytest.approx(1 - np.sum(noise**2) / np.sum(data**2))


@pytest.mark.parametrize("model", MODELS)
def test_integers_give_what_floats_do(model):
    np.testing.assert_array_equal(fit(model, DATA.astype(np.int16)).maps, fit(model).maps)


@pytest.mark.parametrize("model", MODELS)
def test_bad_data_are_refused(model):
    spoiled = DATA.copy()
    spoiled[3, 7] = np.nan
    with pytest.raises(DataError, match=r"NaN or infinity in 1 of its 48 .* index 7"):
        fit(model, spoiled)
    with pytest.raises(DataError, match="0 throughout"):
        fit(model, 0 * DATA)
    with pytest.raises(UsageError, match="must have the shape"):
        fit(model, DATA[0])
    with pytest.raises(UsageError, match="`components`"):
        fit(model, components=0)
    with pytest.raises(DataError, match="Ask for 23 or fewer"):
        fit(model, components=24)


@pytest.mark.parametrize(
    ("model", "name", "value"),
    [
        ("sparse", "indices", INDICES[1:]),
        ("sparse", "indices", INDICES * 1.0),
        ("sparse", "indices", INDICES // 2),
        ("sparse", "sweeps", 0),
        ("smoothsparse", "difference", np.eye(48)),
        ("smoothsparse", "difference", laplacian(INDICES[1:])),
        ("smoothsparse", "l1", -1),
        ("smoothsparse", "l2", np.nan),
        ("shiftnmf", "bound", -1),
        ("shiftnmf", "pad", 1.5),
        ("shiftnmf", "restarts", 0),
        ("shiftcp", "sweeps", 0),
        ("convsparse", "lags", 0),
        ("convsparse", "l1", np.inf),
    ],
)
def test_a_bad_setting_is_named(model, name, value):
    with pytest.raises(UsageError, match=f"`{name}`"):
        fit(model, **{name: value})
