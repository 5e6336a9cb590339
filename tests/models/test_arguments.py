"""The public linear models and priors refuse what they cannot do rightly, and name the cause."""

import numpy as np
import pytest

from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.models.conjugate import fit_conjugate
from bidsbayes.models.estimates import Estimate, JointEstimate
from bidsbayes.models.evidence import weigh_evidence
from bidsbayes.models.glm import fit_glm
from bidsbayes.models.group_noise import find_group_noise
from bidsbayes.models.hierarchical import fit_group
from bidsbayes.models.noise import NoiseModel, learn_noise
from bidsbayes.models.numerics.checks import check_finite
from bidsbayes.models.priors import adaptive, ard, fdr_cut, flat
from bidsbayes.models.shared_noise import SharedNoise, find_shared_noise
from bidsbayes.models.variational import fit_variational_glm

BOLD = np.random.default_rng(0).standard_normal((30, 8))
TASK = np.sin(np.arange(30))
ONES = np.ones(30)
DESIGN = np.column_stack([TASK, ONES])
COLLINEAR = np.column_stack([TASK, 1e4 * TASK, ONES, 0 * ONES])
WHITE = NoiseModel.white(ONES)
ESTIMATE = Estimate(BOLD[0], np.ones(8), 20)


def first_column(design):
    return np.eye(design.shape[-1], dtype=int)[0]


RUN_MODELS = {
    "learn_noise": learn_noise,
    "fit_variational_glm": fit_variational_glm,
    "fit_glm": lambda bold, design, **rest: fit_glm(bold, design, [first_column(design)], WHITE, **rest),
    "weigh_evidence": lambda bold, design, **rest: weigh_evidence(
        bold, design, {"a": first_column(design)}, WHITE, **rest
    ),
    "find_shared_noise": find_shared_noise,
}


def spoiled(values, value):
    values = values.copy()
    values[3, 1] = value
    return values


@pytest.mark.parametrize("name", RUN_MODELS)
def test_a_runs_data_and_design_are_checked(name):
    model = RUN_MODELS[name]
    for value in (np.nan, -np.inf):
        with pytest.raises(DataError, match="`bold` has NaN or infinity in 1 of its 8 voxels, the first at index 1"):
            model(spoiled(BOLD, value), DESIGN)
    with pytest.raises(DataError, match="`design` has NaN"):
        model(BOLD, spoiled(DESIGN, np.nan))
    with pytest.raises(UsageError, match=r"`design` must have the shape \(8 volumes, columns\)"):
        model(BOLD.T, DESIGN)
    with pytest.raises(UsageError, match=r"`bold` must have the shape \(volumes, voxels\)"):
        model(BOLD[:, 0], DESIGN)
    with pytest.raises(UsageError, match="`bold` is empty"):
        model(BOLD[:, :0], DESIGN)
    with pytest.raises(UsageError, match="`bold` must be a numpy array"):
        model(BOLD.tolist(), DESIGN)
    for groups in (None, np.zeros(7, int), np.arange(8), np.zeros(8)):
        with pytest.raises(UsageError, match="`groups`"):
            model(BOLD, np.stack([DESIGN, DESIGN]), groups=groups)
    if name != "find_shared_noise":
        with pytest.raises(DataError, match="fits all 30 volumes exactly"):
            model(BOLD, np.eye(30))


@pytest.mark.parametrize("weights", [[1, 0, 0, 0], [0, 0, 0, 1], [[0, 0, 1, 0], [0, 1, 0, 0]]])
def test_a_contrast_that_cannot_be_estimated_is_refused(weights):
    with pytest.raises(DataError, match=r"`contrasts\[1\]` cannot be estimated"):
        fit_glm(BOLD, COLLINEAR, [[0, 0, 1, 0], weights], WHITE)
    with pytest.raises(DataError, match="cannot be estimated"):
        weigh_evidence(BOLD, COLLINEAR, {"task": [1, 1, 0, 0]}, WHITE, contrasts=[weights])


def test_collinear_columns_do_no_harm_to_a_contrast_that_can_be_estimated():
    found = fit_glm(BOLD, COLLINEAR, [[1, 1e4, 0, 0], [0, 0, 1, 0]], WHITE).estimates
    expected = fit_glm(BOLD, DESIGN, np.eye(2), WHITE).estimates
    np.testing.assert_allclose([each.z for each in found], [each.z for each in expected], atol=1e-5)


def test_a_contrast_must_be_estimable_in_the_designs_that_voxels_have():
    designs = np.stack([DESIGN, DESIGN * [0, 1]])
    fit_glm(BOLD, designs, [[1, 0]], WHITE, groups=np.zeros(8, int))
    with pytest.raises(DataError, match="cannot be estimated"):
        fit_glm(BOLD, designs, [[1, 0]], WHITE, groups=np.arange(8) % 2)


MISUSES = {
    "`volumes` cannot be 'VB'. Did you mean 'vb'": lambda: learn_noise(BOLD, DESIGN, volumes="VB"),
    "`tr` must be a finite number above 0": lambda: learn_noise(BOLD, DESIGN, tr=0),
    "`seed` must be a whole number": lambda: learn_noise(BOLD, DESIGN, seed=0.5),
    "`gaps` must have the shape": lambda: learn_noise(BOLD, DESIGN, gaps=ONES),
    "`gaps` must be finite and above 0": lambda: learn_noise(BOLD, DESIGN, gaps=np.zeros(29)),
    "must be a list of contrasts": lambda: fit_glm(BOLD, DESIGN, [1, 0], WHITE),
    "rows, 2 columns": lambda: fit_glm(BOLD, DESIGN, [[1, 0, 0]], WHITE),
    "weights are all 0": lambda: fit_glm(BOLD, DESIGN, [[0, 0]], WHITE),
    "a row that follows from its others": lambda: fit_glm(BOLD, DESIGN, [[[1, 0], [2, 0]]], WHITE),
    "learned from 30 volumes": lambda: fit_glm(BOLD[1:], DESIGN[1:], [], WHITE),
    "the result of `learn_noise`": lambda: fit_glm(BOLD, DESIGN, [], None),
    "True or False for each": lambda: fit_glm(BOLD, DESIGN, [], WHITE, families=[[1, 0]]),
    "`sweeps` must be a whole number": lambda: fit_variational_glm(BOLD, DESIGN, sweeps=0),
    "must map at least the task": lambda: weigh_evidence(BOLD, DESIGN, {}, WHITE),
    "must give an order above 0": lambda: weigh_evidence(BOLD, DESIGN, {"a": [0, 0]}, WHITE),
    "in more than one of `families`": lambda: weigh_evidence(BOLD, DESIGN, {"a": [1, 0], "b": [1, 1]}, WHITE),
    "`correlation` must have the shape": lambda: fit_conjugate(BOLD, DESIGN, np.eye(3)),
    "`variances` must have the shape": lambda: fit_group(BOLD, BOLD.T**2, DESIGN, []),
    "29 participants, columns": lambda: fit_group(BOLD[1:], None, DESIGN, []),
    "`scale` needs `variances`": lambda: fit_group(BOLD, None, DESIGN, [], scale=1),
    "`scale` must be a finite number above 0": lambda: fit_group(BOLD, BOLD**2, DESIGN, [], scale=0),
    "`tau` must have the shape": lambda: find_group_noise(BOLD, None, DESIGN, ONES),
    "`unit` must be a finite number above 0": lambda: ard(ESTIMATE, 0.1, unit=0),
    "`shared.patterns` must have the shape": lambda: adaptive(ESTIMATE, 0.1, SharedNoise(np.zeros((2, 9)))),
    "`rate` must lie between 0 and 1": lambda: fdr_cut(ONES, 5),
}
BAD_DATA = {
    "`data` has NaN": lambda: fit_conjugate(spoiled(BOLD, np.nan), DESIGN),
    "`data` is all 0 in voxel 0": lambda: fit_conjugate(BOLD * np.arange(8), DESIGN),
    "`design` is all 0": lambda: fit_conjugate(BOLD, 0 * DESIGN),
    "must be positive definite": lambda: fit_conjugate(BOLD, DESIGN, -np.eye(30)),
    "`variances` has negative values": lambda: fit_group(BOLD, spoiled(BOLD, np.nan), DESIGN, []),
    "4 columns, but only 2 are independent": lambda: fit_group(BOLD, None, COLLINEAR, []),
    "`probability` must lie between 0 and 1": lambda: fdr_cut(BOLD[0], 0.05),
}


@pytest.mark.parametrize("message", MISUSES)
def test_a_wrong_argument_is_named(message):
    with pytest.raises(UsageError, match=message):
        MISUSES[message]()


@pytest.mark.parametrize("message", BAD_DATA)
def test_wrong_values_are_named(message):
    with pytest.raises(DataError, match=message):
        BAD_DATA[message]()


@pytest.mark.parametrize("prior", [adaptive, ard, flat])
def test_priors_check_their_estimate_and_threshold(prior):
    with pytest.raises(UsageError, match="`threshold` must be a finite number of 0 or more"):
        prior(ESTIMATE, -0.1)
    with pytest.raises(UsageError, match="is a JointEstimate"):
        prior(JointEstimate(BOLD[:2], np.ones(8), 20), 0.1)
    with pytest.raises(DataError, match="effect` has NaN"):
        prior(Estimate(spoiled(BOLD, np.nan)[3], np.ones(8)), 0.1)
    with pytest.raises(DataError, match="variance` must be above 0"):
        prior(Estimate(BOLD[0], np.arange(8.0)), 0.1)
    with pytest.raises(DataError, match="dof` must be above 0"):
        prior(Estimate(BOLD[0], np.ones(8), 0), 0.1)


def test_numbers_whose_sum_overflows_are_still_finite():
    check_finite("bold", np.full((4, 4), 3e38, np.float32))
