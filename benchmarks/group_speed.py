"""The group level beside nilearn's SecondLevelModel, on 235,000 voxels at 2 mm."""

from pathlib import Path

import numpy as np

from benchmarks.harness import CACHE, Command, app, compare, ellipsoid, nilearn
from bidsbayes.outputs.atomic import write_file
from bidsbayes.outputs.formats import image_bytes
from bidsbayes.simulate.files import Study
from bidsbayes.simulate.phantom import blob


def study(participants: int) -> Path:
    """Beyond the first 100, participants are links to those."""
    root = CACHE / f"group-{participants}"
    if not (root / "sourcedata").exists():
        rng, voxels, created = np.random.default_rng(0), ellipsoid(235_000), Study.create(root)
        truth, name = (
            0.5 * blob(voxels, (100, 80, 90), 40),
            "derivatives/maps/sub-{0:04d}/sub-{0:04d}_task-t_space-MNI_contrast-c_stat-{1}_statmap.nii.gz",
        )
        for index in range(participants):
            if index < 100:
                variance = rng.uniform(0.02, 0.2) * rng.uniform(0.5, 2, len(voxels))
                maps = {"effect": rng.normal(truth, np.sqrt(variance + 0.04)), "variance": variance}
            for stat, values in maps.items():
                path = root / name.format(index, stat)
                if index < 100:
                    write_file(path, image_bytes(voxels.scatter(values.astype(np.float32)), voxels.grid))
                else:
                    path.parent.mkdir(exist_ok=True)
                    path.hardlink_to(root / name.format(index % 100, stat))
        created.add_truth("mask", np.ones(len(voxels), np.uint8), voxels)
    return root


def group(root: Path, *options: str) -> Command:
    return app(root, "-d", root / "derivatives/maps", *options, level="group")


if __name__ == "__main__":
    small, large = study(100), study(1000)
    compare(
        {
            "nilearn": nilearn("second_level", small),
            "default": group(small),
            "group.errors=student": group(small, "--set=group.errors=student"),
        }
    )
    compare({"100 participants": group(small), "1,000 in 500 MB": group(large, "--mem-mb=500")})
