"""A run as the analyses see it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bidsbayes.analyses.run_facts import Recordings, RunFacts
from bidsbayes.common.arrays import Array, FloatArray, IntArray
from bidsbayes.common.settings import Settings
from bidsbayes.design.contrasts import Contrast
from bidsbayes.design.matrix import Design
from bidsbayes.design.parts import Part
from bidsbayes.models.noise import NoiseModel, learn_noise
from bidsbayes.models.shared_noise import SharedNoise, find_shared_noise
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.planning.plan import Plan
from bidsbayes.planning.regions import Regions
from bidsbayes.space.domain import Domain


@dataclass
class _Learned:
    """What is made when first needed, and then serves all analyses of the run."""

    noise: NoiseModel | None = None
    shared: SharedNoise | None = None


@dataclass(frozen=True)
class RunData:
    """It holds no path, so it can be made from arrays alone."""

    plan: Plan
    settings: Settings
    values: FloatArray  # (kept volumes, voxels), smoothed and scaled as asked
    domain: Domain
    design: Design  # the plan's, with any columns that come from the image
    groups: IntArray | None = None  # each voxel's design, where they are slice-wise
    background: Array | None = None  # the mean image, for figures
    contrasts: Sequence[Contrast] = ()  # for an analysis that `uses_contrasts`; the design can estimate each
    parts: Sequence[Part] = ()  # of contrasts across runs, for one that `adds_parts`
    regions: Regions | None = None  # for one that `needs_regions`
    is_final: bool = True  # whether the run is combined with no other
    _learned: _Learned = field(default_factory=_Learned)

    @property
    def weights(self) -> list[FloatArray]:
        """The (rows, columns) weights of each contrast."""
        return [contrast.weights(self.design) for contrast in self.contrasts]

    @property
    def lattice(self) -> IntArray:
        """The domain's, for an analysis that `needs_lattice`."""
        indices = self.domain.lattice
        assert indices is not None
        return indices

    @property
    def noise(self) -> NoiseModel:
        if self._learned.noise is None:
            self._learned.noise = self.learn_noise(self.values, self.design.fitted, self.groups)
        return self._learned.noise

    @property
    def shared(self) -> SharedNoise:
        """The noise that the voxels share, at the precision in which it is stored."""
        if self._learned.shared is None:
            found = find_shared_noise(self.values, self.design.fitted, groups=self.groups)
            self._learned.shared = SharedNoise(found.patterns.astype(np.float16).astype(np.float32))
        return self._learned.shared

    def learn_noise(self, values: FloatArray, design: FloatArray, groups: IntArray | None = None) -> NoiseModel:
        """The noise under another design than the run's own."""
        return learn_noise(
            values,
            design,
            autocorrelation=self.settings.noise.autocorrelation,
            volumes=self.settings.noise.volumes,
            gaps=self.plan.gaps,
            tr=self.plan.timing.tr,
            groups=groups,
            seed=self.settings.options.random_seed,
        )

    def per_volume(self, values: FloatArray, fill: float) -> FloatArray:
        """Values of the kept volumes, along the last axis, spread over all volumes."""
        full = np.full((*values.shape[:-1], len(self.design.keep)), fill)
        full[..., self.design.keep] = values
        return full

    def new_result(self) -> Result:
        """A result that holds the design and the facts that every analysis reports."""
        result = Result(self.domain, self.background, is_final=self.is_final)
        result.add(Key(suffix="design"), self.design.table())
        result.keep(RunFacts.of(self.plan, self.design))
        result.keep(Recordings.of(self.plan))
        return result
