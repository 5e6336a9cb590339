import numpy as np
import pytest

from bidsbayes.common.errors import UsageError
from bidsbayes.design.contrasts import Contrast
from bidsbayes.design.formula import Formula, group_design

AGE = np.array([20.0, 31, 45, 27, 52, 38, 24])
COVARIATES = {"age": AGE, "arm": np.array(list("ababbab"), object), "site": np.array(list("xyzxyzx"), object)}


def fit(formula, values):
    design = group_design(Formula.parse(formula), COVARIATES, len(values))
    return design, np.linalg.lstsq(design.matrix, values)[0]


def test_two_levels_give_the_later_minus_the_earlier_and_numbers_a_slope():
    values = 10 + 0.5 * (AGE - AGE.mean()) + np.where(COVARIATES["arm"] == "b", 2, -2)
    design, coefficients = fit("age * arm", values)
    assert design.names == ["mean", "age", "arm", "age:arm"]
    np.testing.assert_allclose(coefficients, [10, 0.5, 4, 0], atol=1e-9)
    np.testing.assert_allclose(design.spreads, [np.nan, AGE.std(ddof=1), np.nan, AGE.std(ddof=1)])
    assert design.terms["arm"][1] == "b minus a"


def test_a_level_stands_for_its_own_mean_and_its_map_for_its_departure():
    means = {"x": 1.0, "y": 3.0, "z": 8.0}
    design, coefficients = fit("site", np.array([means[site] for site in COVARIATES["site"]]))
    weights = design.weights(Contrast.parse("c=z; site[x] - site_y; mean"))
    np.testing.assert_allclose(weights @ coefficients, [8, -2, 4])
    np.testing.assert_allclose(design.terms["site[z]"][0] @ coefficients, [4])


@pytest.mark.parametrize("text", ["log(age)", "age ** 2", "0 + age", "age +", "{age}"])
def test_formulas_that_are_refused(text):
    with pytest.raises(UsageError):
        Formula.parse(text)


def test_a_category_written_in_both_ways_is_one_term():
    assert Formula.parse("arm + C(arm)") == Formula.parse("C(arm)")
