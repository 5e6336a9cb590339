import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from bidsbayes.simulate.phantom import box

BOX = box((5, 4, 3), 2.0)
PLACES = st.sets(st.integers(0, len(BOX) - 1), min_size=1).map(lambda ids: np.array(sorted(ids)))


@given(PLACES, PLACES)
def test_a_union_locates_its_parts(first, second):
    parts = [BOX.subset(first), BOX.subset(second)]
    union = parts[0].union(parts[1:])
    assert set(union.ids) == {*first, *second}
    for part in parts:
        np.testing.assert_array_equal(union.positions(union.locate(part)), part.positions(np.arange(len(part))))


@given(PLACES)
def test_clusters_are_joined_by_faces(members):
    height = np.random.default_rng(0).random(len(BOX))
    steps = np.abs(BOX.lattice[members, None] - BOX.lattice[members]).sum(axis=2)
    count, labels = connected_components(steps == 1)
    clusters = BOX.clusters(np.isin(BOX.ids, members), height)
    assert {frozenset(cluster.members) for cluster in clusters} == {
        frozenset(members[labels == n]) for n in range(count)
    }
    for cluster in clusters:
        assert height[cluster.peak] == height[cluster.members].max()
        assert np.isclose(cluster.size, 8 * len(cluster.members))
