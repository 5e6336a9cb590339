"""A posterior's clusters and their peaks, as tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.common.sections import PpmSettings
from bidsbayes.models.estimates import Posterior
from bidsbayes.outputs.formats import Columns
from bidsbayes.space.domain import Cluster, Domain, Parcels

MAIN_PEAKS = 3
_LEAST_APART = 8.0  # mm, between a cluster's peaks
_MOST_PEAKS = 16
_PLACES_FOR_A_PEAK = 500  # past its first three


def large_clusters(domain: Domain, chosen: BoolArray, height: FloatArray, ppm: PpmSettings) -> list[Cluster]:
    return [cluster for cluster in domain.clusters(chosen, height) if cluster.size >= ppm.min_cluster * (1 - 1e-6)]


@dataclass(frozen=True)
class Found:
    """A cluster of one sign."""

    sign: int
    size: float
    peaks: list[int]  # positions in the domain, the highest first


def _local_maxima(domain: Domain, chosen: BoolArray, height: FloatArray) -> BoolArray:
    maxima = np.zeros(len(domain), bool)
    if chosen.any() and (around := domain.subset(chosen).neighbours) is not None:
        own = height[chosen]
        maxima[chosen] = own >= np.where(around >= 0, own[around], -np.inf).max(axis=1)
    return maxima


def _peaks(domain: Domain, cluster: Cluster, maxima: BoolArray) -> list[int]:
    """Local maxima that lie apart. A larger cluster gets more of them, further apart."""
    candidates = cluster.members[maxima[cluster.members]]
    if len(candidates) < 2:
        return [cluster.peak]
    most = min(3 + len(cluster.members) // _PLACES_FOR_A_PEAK, _MOST_PEAKS)
    positions = domain.positions(candidates)
    least = max(_LEAST_APART, np.ptp(positions, axis=0).max() / 8)
    free = np.ones(len(candidates), bool)
    peaks: list[int] = []
    while free.any() and len(peaks) < most:
        best = int(np.argmax(free))
        peaks.append(int(candidates[best]))
        free &= np.linalg.norm(positions - positions[best], axis=1) >= least
    return peaks


def _of_sign(
    domain: Domain, sign: int, probability: FloatArray, height: FloatArray, cut: float, ppm: PpmSettings
) -> list[Found]:
    """The largest first."""
    chosen = probability.astype(np.float32) > cut
    maxima = _local_maxima(domain, chosen, height)
    clusters = large_clusters(domain, chosen, height, ppm)
    found = [Found(sign, round(cluster.size, 2), _peaks(domain, cluster, maxima)) for cluster in clusters]
    return sorted(found, key=lambda own: (-own.size, -round(float(probability[own.peaks[0]]), 7)))


@dataclass(frozen=True)
class Clusters:
    """The positive clusters, and then the negative ones."""

    domain: Domain
    effect: FloatArray
    posterior: Posterior
    found: Sequence[Found]

    @classmethod
    def of(
        cls, domain: Domain, effect: FloatArray, posterior: Posterior, threshold: float, cut: float, ppm: PpmSettings
    ) -> "Clusters":
        # Many voxels have a probability of 1 to rounding; the distance from the threshold still ranks them.
        depth = (-posterior.mean - threshold) / posterior.sd
        found = _of_sign(domain, 1, posterior.above, posterior.log_odds, cut, ppm)
        found += _of_sign(domain, -1, posterior.below, depth, cut, ppm)
        return cls(domain, effect, posterior, found)

    @property
    def main_peaks(self) -> list[int]:
        """The ids of the largest clusters' peaks, and with few clusters those of the largest one's further peaks."""
        largest = sorted(self.found, key=lambda own: -own.size)[:MAIN_PEAKS]
        peaks = [own.peaks[0] for own in largest] + [peak for own in largest for peak in own.peaks[1:]]
        return self.domain.ids[peaks[:MAIN_PEAKS]].tolist()

    def _location(self, peaks: IntArray) -> dict[str, Any]:
        columns: dict[str, Any] = dict(zip("xyz", self.domain.positions(peaks).round(2).T, strict=True))
        if self.domain.site(0):
            sites = [site for peak in peaks if (site := self.domain.site(peak))]
            columns |= {"structure": [site.structure for site in sites], "vertex": [site.vertex for site in sites]}
        return columns

    def _values(self, peaks: IntArray, signs: IntArray, parcels: Parcels | None) -> dict[str, Any]:
        posterior = self.posterior
        mean = posterior.mean[peaks].astype(np.float64)
        lower, upper = posterior.interval(peaks).astype(np.float64)
        is_positive = signs > 0
        columns = {
            "peak_ppm": np.where(is_positive, posterior.above[peaks], posterior.below[peaks]).round(7),
            "peak_effect": self.effect[peaks].astype(np.float64).round(6),
            "peak_logodds": np.where(is_positive, posterior.log_odds[peaks], posterior.below_odds_at(peaks)).round(2),
            "peak_postmean": mean.round(6),
            "peak_lower": lower.round(6),
            "peak_upper": upper.round(6),
        }
        if parcels is None:
            return columns
        return columns | {"name": [parcels.name_of(label) for label in parcels.labels[peaks]]}

    def table(self, parcels: Parcels | None) -> dict[str, Any]:
        """One row for each cluster. On the cortex it has an area, and elsewhere a volume."""
        peaks = np.array([own.peaks[0] for own in self.found], int)
        signs = np.array([own.sign for own in self.found], int)
        location = self._location(peaks)
        vertices = location.get("vertex", [None] * len(peaks))
        sized = list(zip(vertices, (own.size for own in self.found), strict=True))
        sizes = {"volume_mm3": [size if vertex is None else None for vertex, size in sized]}
        if "vertex" in location:
            sizes["area_mm2"] = [None if vertex is None else size for vertex, size in sized]
        numbers = range(1, len(peaks) + 1)
        return {"cluster": numbers, "sign": signs, **location, **sizes, **self._values(peaks, signs, parcels)}

    def peak_table(self, parcels: Parcels | None) -> dict[str, Any]:
        """One row for each peak of each cluster."""
        counts = [len(own.peaks) for own in self.found]
        peaks = np.array([peak for own in self.found for peak in own.peaks], int)
        signs = np.repeat(np.array([own.sign for own in self.found], int), counts)
        return {
            "cluster": np.repeat(np.arange(1, len(counts) + 1), counts),
            "peak": [rank for count in counts for rank in range(1, count + 1)],
            "sign": signs,
            **self._location(peaks),
            **self._values(peaks, signs, parcels),
        }


def largest_clusters(table: Columns) -> list[int]:
    """The rows of a cluster table, as made or as read back, from the largest area or volume to the smallest."""
    sizes = np.zeros(len(table["cluster"]))
    for name in table.keys() & {"area_mm2", "volume_mm3"}:
        sizes += [0 if cell in (None, "n/a") else float(cell) for cell in table[name]]
    return np.argsort(-sizes, kind="stable").tolist()
