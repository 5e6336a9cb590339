"""Small datasets, readers of outputs, and the noise model in plain, dense numpy."""

import json

import nibabel as nib
import numpy as np
import pandas as pd

from bidsbayes.design.response import convolve
from bidsbayes.simulate.files import Study, motion_table
from bidsbayes.simulate.phantom import box
from bidsbayes.simulate.signals import correlated_noise, head_motion, jittered_events

VOXELS = box((8, 7, 5))
ACTIVE = np.arange(len(VOXELS)) < 56  # the lowest slice


def add_run(study, name, seed=0, *, volumes=120, conditions="ab", effect=3.0, voxels=VOXELS, **options):
    """A run in whose active voxels the first condition has an effect."""
    rng = np.random.default_rng(seed)
    events = jittered_events(list(conditions), 2.0 * volumes, rng, duration=2.0) if conditions else None
    percent = correlated_noise(volumes, len(voxels), rng, rho=(0.1, 0.3)) * 0.5
    if conditions:
        percent[:, :56] += effect * convolve(events[conditions[0]], 2.0 * np.arange(volumes) + 1)[:, None]
    options.setdefault("confounds", motion_table(head_motion(np.ones(volumes), rng)))
    return study.add_run(name, 1000 + 10 * percent, voxels, 2.0, events, **options)


def small_study(root, names=("sub-01_task-t_run-1", "sub-01_task-t_run-2"), **options):
    study = Study.create(root)
    for seed, name in enumerate(names):
        add_run(study, name, seed, **options)
    return study


def one(root, pattern):
    found = sorted(root.rglob(pattern))
    assert len(found) == 1, (pattern, found)
    return found[0]


def volume(root, pattern):
    return nib.load(one(root, f"{pattern}*.nii.gz")).get_fdata()


def values(root, pattern):
    """A map in the order of the simulated voxels."""
    return volume(root, pattern).ravel(order="F")


def table(root, pattern):
    return pd.read_csv(one(root, f"{pattern}.tsv"), sep="\t")


def edit_json(path, **fields):
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


def edit_table(path, change):
    change(pd.read_csv(path, sep="\t")).to_csv(path, sep="\t", index=False, na_rep="n/a")


def contents(root):
    """The bytes of every map and table."""
    return {str(p.relative_to(root)): p.read_bytes() for p in root.rglob("*") if p.suffix in (".gz", ".tsv")}


def dense_covariance(noise, index):
    position = np.append(0, np.cumsum(noise.gaps))
    correlation = noise.rho[index] ** np.abs(np.subtract.outer(position, position))
    return noise.share[index] * correlation + np.diag(1 - noise.share[index] + noise.extra)
