"""The GLM beside nilearn's AR(1) FirstLevelModel, as whole processes."""

import tempfile

from benchmarks.harness import app, large_run, nilearn, show

if __name__ == "__main__":
    root, contrast = large_run(), "--contrast=d=a - b"
    ours = app(root, contrast)
    peer = nilearn("first_level", root)
    show("default", ours, peer)
    show("four contrasts", app(root), peer)
    show("with the report", app(root, contrast, report=True), peer)
    with tempfile.TemporaryDirectory() as empty:
        show("first run, which compiles", app(root, contrast, repeats=1, NUMBA_CACHE_DIR=empty), peer)
    show("one thread", app(root, contrast, "--nprocs=1"), peer)
    show("glm.prior=ard", app(root, contrast, "--set=glm.prior=ard"), peer)
    print("Growth from 23,500 voxels and 300 volumes, with the same 38 columns:")
    small = app(large_run(23_500), contrast)
    show("a tenth of the voxels", small, small)
    show("ten times the voxels", ours, small)
    show("ten times the volumes", app(large_run(23_500, 3000), contrast, "--set=design.high_pass=1280"), small)
