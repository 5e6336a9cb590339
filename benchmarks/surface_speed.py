"""The GLM on a CIFTI run beside nilearn's AR(1) run_glm, as whole processes."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness import CACHE, app, compare, ellipsoid, nilearn
from bidsbayes.design.response import convolve
from bidsbayes.simulate.cortex import Hemisphere, add_cifti_run, add_mesh, brain_models
from bidsbayes.simulate.files import Study, motion_table
from bidsbayes.simulate.signals import add_noisy_volumes, correlated_noise, head_motion, jittered_events

_CORTEX = {"L": 29_696, "R": 29_716}
_VOLUMES = 400


def large_cifti_run() -> Path:
    """91,282 grayordinates, with four conditions, motion parameters and the participant's meshes."""
    root, name = CACHE / "cifti", "sub-01_task-t"
    if not list(root.rglob("*dtseries.nii")):
        rng, study = np.random.default_rng(0), Study.create(root)
        hemispheres = [Hemisphere.ellipsoid(side, 32_492) for side in _CORTEX]
        hemispheres = [replace(own, cortex=own.cortex[: _CORTEX[own.side]]) for own in hemispheres]
        models = brain_models(hemispheres, {"thalamus_left": ellipsoid(31_870)})
        events = jittered_events("abcd", 2.0 * _VOLUMES, rng, duration=2.0)
        bold = correlated_noise(_VOLUMES, len(models), rng, rho=(0.1, 0.7), share=0.8)
        confounds = motion_table(head_motion(add_noisy_volumes(bold, rng), rng))
        for index, condition in enumerate(events.values()):
            response = convolve(condition, 2.0 * np.arange(_VOLUMES) + 1)
            bold[:, 20_000 * index : 20_000 * index + 3000] += 2 * response[:, None]
        study.add_records(name, 2.0, events, confounds=confounds)
        for hemisphere in hemispheres:
            add_mesh(study, "01", hemisphere, "space-fsLR_den-32k")
        add_cifti_run(study, name, "space-fsLR_den-91k", models, 1000 + 10 * bold, 2.0)
    return root


if __name__ == "__main__":
    root, contrast = large_cifti_run(), "--contrast=d=a - b"
    compare(
        {
            "nilearn": nilearn("surface", root),
            "default": app(root, contrast),
            "with the report": app(root, contrast, report=True),
            "smoothed by 6 mm": app(root, contrast, "--smoothing=6"),
        }
    )
