"""Null maps made of real noise, and known effects to add to them. The benchmarks and the tests share these."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.datasets import load_mni152_brain_mask
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from nilearn.image import resample_to_img
from scipy import ndimage

from bidsbayes.analyses.data import RunData
from bidsbayes.commands.arguments import make_job
from bidsbayes.commands.options import build_parser
from bidsbayes.common.notes import silenced
from bidsbayes.design.response import convolve
from bidsbayes.models.estimates import Estimate, combine
from bidsbayes.models.glm import fit_glm
from bidsbayes.models.group_noise import find_group_noise
from bidsbayes.models.hierarchical import fit_group
from bidsbayes.models.noise import learn_noise
from bidsbayes.models.nulls import made_up_events
from bidsbayes.models.shared_noise import RunNoise, SharedNoise, combine_shared_noise, find_shared_noise
from bidsbayes.models.spatial.draws import combine_draws, group_draws, run_draws
from bidsbayes.space.volume import Grid, Voxels
from bidsbayes.workflow.loading import load_run
from bidsbayes.workflow.preparation import plan_participant
from bidsbayes.workflow.spelling import NameCheck

RUNS = {
    "studyforrest": ("studyforrest",),
    "studyforrest, 6 mm": ("studyforrest", "--smoothing=6"),
    "pyhrf": ("pyhrf",),
    "haxby": ("haxby", "--set=design.delay=-5"),
    "msc": ("msc", "--space=packed"),
}
WITH_GEOMETRY = RUNS | {"msc": ("msc", "--space=fsLR")}  # for what needs true neighbours or regions


@dataclass(frozen=True)
class NullMap:
    estimate: Estimate
    shared: SharedNoise
    threshold: float
    voxels: Voxels
    peer: Estimate | None = None  # nilearn's
    draws: np.ndarray | None = None  # for the spatial prior

    def plus(self, truth: np.ndarray) -> "NullMap":
        """The map as if an effect had been added to the data. That moves each estimate and leaves the residuals."""
        peer = self.peer and replace(self.peer, effect=self.peer.effect + truth)
        return replace(self, estimate=replace(self.estimate, effect=self.estimate.effect + truth), peer=peer)


def load_runs(root: Path, *options: str) -> list[RunData]:
    """A dataset's first participant, as the command would read and model it."""
    job = make_job(build_parser().parse_args([str(root), str(root / "unused"), "participant", *options]))
    with silenced():
        works = plan_participant(job, job.dataset.participants()[0], NameCheck(job))
        runs = [load_run(work.run, work.plan, job.request, partial(np.empty, dtype=np.float32)) for work in works]
    return [replace(run, contrasts=work.asked) for run, work in zip(runs, works, strict=True)]


def _nilearn(values: np.ndarray, design: np.ndarray, noise_model: str) -> Estimate:
    contrast = compute_contrast(*run_glm(values.astype(float), design, noise_model), np.eye(design.shape[1])[0])
    return Estimate(contrast.effect_size(), contrast.effect_variance(), contrast.dof)


def fitted_values(
    values: np.ndarray, design: np.ndarray, weights: np.ndarray, voxels: Voxels, learn: Callable = learn_noise
) -> NullMap:
    """One contrast of any values under any design."""
    noise = learn(values, design)
    (estimate,) = fit_glm(values, design, [weights], noise).estimates
    draws = run_draws(values, design, weights, noise)
    return NullMap(estimate, find_shared_noise(values, design), 0.1, voxels, draws=draws)


def fitted(run: RunData, design: np.ndarray, weights: np.ndarray) -> NullMap:
    return fitted_values(run.values, design, weights, run.domain, run.learn_noise)


def made_up_condition(run: RunData, rng: np.random.Generator, *, blocks: bool, peer: bool = False) -> NullMap:
    """The map of a condition that never took place, fitted beside the real ones."""
    timing = run.plan.timing
    column = convolve(made_up_events(timing.length, rng, blocks=blocks), timing.times)
    design = np.column_stack([column, run.design.matrix])[run.design.keep]
    theirs = _nilearn(run.values, design, "ar1") if peer else None
    return replace(fitted(run, design, np.eye(design.shape[1])[0]), peer=theirs)


def interpolated(run: RunData) -> RunData:
    """The run moved by half a voxel along each axis, as resampling does at worst."""
    voxels, corners = run.domain, np.ones((2, 2, 2, 1), np.float32)
    sums = ndimage.convolve(voxels.scatter(run.values), corners, mode="constant")
    counts = ndimage.convolve(voxels.mask[..., None].astype(np.float32), corners, mode="constant")
    return replace(run, values=np.ascontiguousarray(voxels.gather(sums) / voxels.gather(counts)))


def combined(maps: list[NullMap]) -> NullMap:
    """Runs with one mask, combined by precision; nilearn averages them."""
    everywhere = np.arange(len(maps[0].voxels))
    estimate = combine([(everywhere, null.estimate) for null in maps], len(everywhere))
    runs = [RunNoise(everywhere, n.shared.patterns.view, n.estimate.variance.view, n.draws.view) for n in maps]
    peer = None
    if maps[0].peer:
        effect = np.mean([null.peer.effect for null in maps], axis=0)
        variance = np.mean([null.peer.variance for null in maps], axis=0) / len(maps)
        peer = Estimate(effect, variance, sum(null.peer.dof for null in maps))
    draws = combine_draws(runs, len(everywhere))
    return NullMap(estimate, combine_shared_noise(runs, estimate), 0.1, maps[0].voxels, peer, draws)


def run_nulls(data: Path, name: str, count: int, seed: int, *, peer: bool = False) -> Iterator[list[NullMap]]:
    """For each of some made-up conditions, blocks and events in turn, the map of every run."""
    folder, *options = RUNS[name]
    runs, rng = load_runs(data / folder, *options), np.random.default_rng(seed)
    for index in range(count):
        yield [made_up_condition(run, rng, blocks=index % 2 == 0, peer=peer) for run in runs]


def wager_mask(data: Path) -> nib.Nifti1Image:
    return resample_to_img(load_mni152_brain_mask(), next((data / "wager").rglob("*.nii.gz")), interpolation="nearest")


@cache
def wager_maps(data: Path) -> tuple[np.ndarray, Voxels]:
    """The (participants, voxels) effects inside the MNI152 brain mask."""
    images = [nib.load(path) for path in sorted((data / "wager").rglob("*.nii.gz"))]
    voxels = Voxels(Grid.of(images[0].header), wager_mask(data).get_fdata() > 0)
    return np.array([voxels.gather(image.get_fdata(dtype=np.float32)) for image in images]), voxels


def group_null(
    data: Path, kind: str, size: int, rng: np.random.Generator, *, student: bool = False, peer: bool = False
) -> NullMap:
    """Some of wager's participants with random "halves", a random "covariate", or "sign flips"."""
    everyone, voxels = wager_maps(data)
    effects = everyone[rng.permutation(len(everyone))[:size]]
    if kind == "sign flips":
        effects, design = effects * rng.choice([-1, 1], (size, 1)), np.ones((size, 1))
    elif kind == "halves":
        design = np.column_stack([(np.arange(size) < size // 2) - 0.5, np.ones(size)])
    else:
        covariate = rng.standard_normal(size)
        design = np.column_stack([(covariate - covariate.mean()) / covariate.std(ddof=1), np.ones(size)])
    theirs = _nilearn(effects, design, "ols") if peer else None
    return replace(group_map(effects, design, voxels, student=student), peer=theirs)


def group_map(effects: np.ndarray, design: np.ndarray, voxels: Voxels, *, student: bool = False) -> NullMap:
    """The first term of a group's design."""
    fit = fit_group(effects, None, design, [np.eye(design.shape[1])[0]], student=student)
    plain = fit_group(effects, None, design, []) if student else fit
    shared = find_group_noise(effects, None, design, fit.tau, student=student)
    draws = group_draws(effects, None, design, fit.tau, student=student)
    return NullMap(fit.estimates[0], shared, 0.1 * float(np.median(plain.tau)), voxels, draws=draws)


def blobs(null: NullMap, share: float, rng: np.random.Generator) -> np.ndarray:
    """True effects in a share of the voxels: round blobs, each 1 to 5 of the map's typical standard errors high."""
    positions = null.voxels.positions(np.arange(len(null.voxels)))
    truth = np.zeros(len(positions))
    while np.mean(truth > 0) < share:
        size = max(3, int(len(truth) * share / rng.uniform(8, 30)))
        distances = np.linalg.norm(positions - rng.choice(positions), axis=1)
        truth[np.argpartition(distances, size)[:size]] = rng.uniform(1, 5)
    return truth * np.sqrt(np.median(null.estimate.variance))
