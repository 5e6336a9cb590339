import numpy as np
import pytest

from bidsbayes.models.links import correlations, find_links, shifted_designs

TIMES = 2.0 * np.arange(200)
BLOCKS = np.sin(2 * np.pi * TIMES / 40)


def unchanged(columns):
    return columns


def pairs(courses, responses, clean=unchanged):
    links = find_links(np.array(courses), np.array(responses), TIMES, clean, np.random.default_rng(0))
    return [(link.component, link.condition) for link in links]


def test_correlations_match_numpy_and_a_constant_has_none():
    rows = np.random.default_rng(0).standard_normal((5, 30))
    np.testing.assert_allclose(correlations(rows[:2], rows[2:]), np.corrcoef(rows)[:2, 2:])
    assert not correlations(np.ones((1, 30)), rows).any()


def test_shifted_designs_spread_over_frequencies():
    designs = shifted_designs(BLOCKS, TIMES, np.random.default_rng(0))
    cycles = np.abs(np.fft.rfft(designs)).argmax(axis=1)
    assert set(cycles) == set(range(7, 15))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_component_that_follows_regular_blocks_is_linked(sign):
    noise = np.random.default_rng(0).standard_normal((3, 200))
    assert pairs([noise[0], sign * BLOCKS + 0.5 * noise[1], noise[2]], [BLOCKS]) == [(1, 0)]


def test_a_component_goes_to_its_best_condition_alone():
    events = np.random.default_rng(0).standard_normal((2, 200))
    assert pairs([0.7 * events[0] + events[1]], events) == [(0, 1)]


def test_the_response_is_cleaned_as_the_data_were():
    events = np.random.default_rng(0).standard_normal(200)

    def without_blocks(columns):
        return columns - np.outer(BLOCKS, BLOCKS @ columns) / (BLOCKS @ BLOCKS)

    assert pairs([events], [events + 10 * BLOCKS]) == []
    assert pairs([events], [events + 10 * BLOCKS], without_blocks) == [(0, 0)]


def test_slow_courses_that_correlate_by_chance_are_not_linked():
    walks = np.random.default_rng(0).standard_normal((15, 200)).cumsum(axis=1)
    assert np.abs(correlations(walks[:10], walks[10:])).max() > 0.7
    assert pairs(walks[:10], walks[10:]) == []
