"""What the spatial prior adds to the GLM, beside nilearn's AR(1) FirstLevelModel, as whole processes."""

from benchmarks.harness import app, large_run, nilearn, show

if __name__ == "__main__":
    root, contrast, spatial = large_run(), "--contrast=d=a - b", "--set=glm.prior=spatial"
    app(root, contrast, repeats=1)  # the peer takes its design
    peer = nilearn("first_level", root)
    for name, options in (("one contrast, one thread", [contrast, "--nprocs=1"]), ("four contrasts", [])):
        show(f"adaptive, {name}", app(root, *options), peer)
        show(f"spatial, {name}", app(root, *options, spatial), peer)
    for prior in ("adaptive", "spatial"):
        show(
            f"{prior}, a tenth of the voxels",
            app(large_run(23_500), contrast, "--nprocs=1", f"--set=glm.prior={prior}"),
            peer,
        )
