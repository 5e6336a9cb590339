"""The GLM beside nilearn's AR(1) FirstLevelModel, as whole processes."""

import tempfile

from benchmarks.harness import app, compare, large_run, nilearn, show

_CONTRAST = "--contrast=d=a - b"


def beside_nilearn() -> None:
    root = large_run()
    costs = compare(
        {
            "nilearn": nilearn("first_level", root),
            "default": app(root, _CONTRAST),
            "with the report": app(root, _CONTRAST, report=True),
            "one thread": app(root, _CONTRAST, "--nprocs=1"),
            "glm.prior=ard": app(root, _CONTRAST, "--set=glm.prior=ard"),
        }
    )
    with tempfile.TemporaryDirectory() as empty:
        show("one first run, which compiles", app(root, _CONTRAST, NUMBA_CACHE_DIR=empty).run(), costs["nilearn"])


def growth() -> None:
    """With the same 38 columns."""
    compare(
        {
            "23,500 voxels and 300 volumes": app(large_run(23_500), _CONTRAST),
            "ten times the voxels": app(large_run(), _CONTRAST),
            "ten times the volumes": app(large_run(23_500, 3000), _CONTRAST, "--set=design.high_pass=1280"),
        }
    )


if __name__ == "__main__":
    beside_nilearn()
    growth()
