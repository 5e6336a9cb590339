"""``hrf.model=published`` on one run: the statistics of each region's voxels."""

import numpy as np

from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.hrf.facts import PublishedStatistics, RegionNoise
from bidsbayes.analyses.hrf.preparing import PreparedRun, prepare_run
from bidsbayes.common.arrays import FloatArray
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.gls import Projector
from bidsbayes.outputs.results import Result
from bidsbayes.parallel import each

_SAMPLE = 128  # voxels of a region that choose its class of noise


def _region_noise(bold: FloatArray, projector: Projector, class_weights: FloatArray) -> RegionNoise:
    scores = projector.score(bold)
    best = int(np.argmax(scores.log_likelihood.sum(axis=1) + np.log(class_weights)))
    return RegionNoise(best, float(np.median(scores.energy[best]) / projector.basis.dof))


def _statistics(run: PreparedRun) -> PublishedStatistics:
    filters = run.noise.filters
    labels = run.layout.labels
    projector = Projector(Basis.of(run.flexible), filters)
    flat = run.stimuli.reshape(len(run.bold), -1)
    nuisances = [Basis.of(filters.whiten(index, run.nuisance)) for index in range(len(run.noise.weights))]
    stimuli = [nuisance.remove(filters.whiten(index, flat)) for index, nuisance in enumerate(nuisances)]
    cross = np.zeros((*run.stimuli.shape[1:], len(labels)), np.float32)
    energy = np.zeros(len(labels))

    def fill_region(label: int) -> RegionNoise:
        members = np.flatnonzero(labels == label)
        sample = members[:: 1 + len(members) // _SAMPLE]
        noise = _region_noise(run.bold[:, sample], projector, run.noise.weights)
        best = noise.best_class
        white = nuisances[best].remove(filters.whiten(best, run.bold[:, members].astype(np.float64)))
        cross[..., members] = (stimuli[best].T @ white / noise.variance).reshape(*cross.shape[:2], -1)
        energy[members] = np.einsum("tj,tj->j", white, white) / noise.variance
        return noise

    present = list(run.layout.names)
    noises = dict(zip(present, each(fill_region, present), strict=True))
    grams = np.array([white.T @ white for white in stimuli])
    return PublishedStatistics(noises, nuisances[0].dof, cross, energy, grams)


def analyse(data: RunData) -> Result:
    run = prepare_run(data)
    result = data.new_result()
    result.keep(run.layout)
    result.keep(_statistics(run))
    return result
