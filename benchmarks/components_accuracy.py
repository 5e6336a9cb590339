"""The decompositions beside FastICA and dictionary learning: on simulated blobs, and on real task runs."""

import argparse
import tempfile
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import linear_sum_assignment
from scipy.stats import zscore
from sklearn.decomposition import FastICA, MiniBatchDictionaryLearning

from bidsbayes.commands.cli import main as bidsbayes
from bidsbayes.models.smoothsparse import fit_smooth_sparse, laplacian
from bidsbayes.models.sparse import fit_sparse
from bidsbayes.simulate.phantom import box

_BOX, _SHAPE = box((23, 22, 15), 1.0), np.array([23, 22, 15])
VOXELS = _BOX.subset(np.linalg.norm((_BOX.indices - (_SHAPE - 1) / 2) / (_SHAPE / 2), axis=1) <= 1)
# By how much each may fall short of FastICA on real runs.
GAPS = {"studyforrest": {"sparse": 0.04, "smoothsparse": 0}, "haxby": {"sparse": 0.04, "smoothsparse": 0.02}}


def blobs(amplitude: float, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(80, voxels) data in unit noise, five overlapping maps, and their time courses."""
    rng, angles = np.random.default_rng(seed), 2 * np.pi * np.arange(5) / 5
    centres = (
        (_SHAPE - 1) / 2
        + 4 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
        + rng.uniform(-1, 1, (5, 3))
    )
    maps = np.exp(-np.sum((VOXELS.indices - centres[:, None]) ** 2, axis=2) / (2 * rng.uniform(1.5, 2.5, (5, 1)) ** 2))
    courses = zscore(gaussian_filter1d(rng.standard_normal((80, 5)), 1.5, axis=0))
    return amplitude * courses @ maps + rng.standard_normal((80, len(VOXELS))), maps, courses


def recovery(maps: np.ndarray, courses: np.ndarray, true_maps: np.ndarray, true_courses: np.ndarray) -> np.ndarray:
    """The mean correlation of maps and of courses with the truth, after matching; a missing component counts 0."""
    size = len(true_maps)
    both = np.nan_to_num(
        np.abs([np.corrcoef(a, b)[:size, size:] for a, b in ((true_maps, maps), (true_courses.T, courses.T))])
    )
    rows, columns = linear_sum_assignment(-both.sum(axis=0))
    return both[:, rows, columns].sum(axis=1) / size


def peer(name: str, data: np.ndarray, components: int = 5, smoothed: bool = False) -> tuple[np.ndarray, np.ndarray]:
    data = np.array(list(map(VOXELS.smoother(2.355), data))) if smoothed else data
    dictionary = MiniBatchDictionaryLearning(
        components,
        alpha=0.3 if smoothed else 2,
        transform_algorithm="lasso_cd",
        max_iter=30,
        max_no_improvement=None,
        tol=0,
        batch_size=1024,
        random_state=0,
    )
    model = FastICA(components, random_state=0) if name == "FastICA" else dictionary
    with warnings.catch_warnings(action="ignore"):
        maps = model.fit_transform((data - data.mean(axis=0)).T).T
    return maps, model.mixing_ if name == "FastICA" else model.components_.T


def ours(name: str, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if name == "smoothsparse":
        found = fit_smooth_sparse(data, laplacian(VOXELS.indices), 5, rng=np.random.default_rng(0))
    else:
        found = fit_sparse(data, VOXELS.indices, 10, coupled=name != "sparse", by_level=name == "sparse")
    return found.maps, found.courses


def task_correlations(root: Path, out: Path, analysis: str, *options: str) -> tuple[float, float]:
    """The best component's correlation with any condition or their sum, ours and FastICA's, averaged over runs."""
    assert bidsbayes([str(root), str(out), "participant", "--analysis", analysis, "--no-report", *options]) == 0
    found = []
    for image, path in zip(
        sorted(root.glob("sub-*/*/*bold.nii.gz")), sorted(out.rglob(f"*desc-{analysis}_mixing.tsv")), strict=True
    ):
        stem, mixing = str(path).partition("_desc")[0], pd.read_csv(path, sep="\t").to_numpy()
        design = pd.read_csv(f"{stem}_desc-{analysis}_design.tsv", sep="\t")
        first = design.columns.get_loc("cosine_01")
        task, nuisance = design.to_numpy()[:, :first], design.to_numpy()[:, first:]
        data = np.asarray(nib.load(image).dataobj)[nib.load(f"{stem}_mask.nii.gz").get_fdata() > 0].T.astype(float)
        theirs = peer("FastICA", zscore(data - nuisance @ np.linalg.lstsq(nuisance, data)[0]), mixing.shape[1])[1]
        targets = zscore(np.column_stack([task, task.sum(axis=1)]))
        found.append([np.abs(targets.T @ zscore(courses)).max() / len(task) for courses in (mixing, theirs)])
    return tuple(np.mean(found, axis=0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real datasets")
    arguments = parser.parse_args()
    methods = {
        name: lambda data, name=name: ours(name, data) for name in ("sparse", "sparse as published", "smoothsparse")
    }
    for name in ("FastICA", "dictionary"):
        methods |= {
            name + ", smoothed" * s: lambda data, name=name, s=s: peer(name, data, smoothed=s) for s in (False, True)
        }
    for name, method in methods.items():
        runs = [[blobs(amplitude, seed) for seed in range(8)] for amplitude in (1, 0.5, 0.3)]
        scores = [np.mean([recovery(*method(data), *truth) for data, *truth in row], axis=0) for row in runs]
        print(f"| {name} |", *(f"{maps:.2f}, {courses:.2f} |" for maps, courses in scores), flush=True)
    for name in ("studyforrest", "haxby") if arguments.data else ():
        for analysis in ("sparse", "smoothsparse"):
            with tempfile.TemporaryDirectory() as out:
                own, fastica = task_correlations(arguments.data / name, Path(out), analysis)
            print(f"{name}, {analysis}: {own:.3f}; FastICA: {fastica:.3f}", flush=True)
            assert own >= fastica - GAPS[name][analysis], "the gap to FastICA has grown"
