"""What the spatial prior adds to the GLM, beside nilearn's AR(1) FirstLevelModel, as whole processes."""

from benchmarks.harness import app, compare, large_run, nilearn

if __name__ == "__main__":
    root = large_run()
    alone = ("--contrast=d=a - b", "--nprocs=1")
    situations = {
        "one contrast, one thread": (root, *alone),
        "four contrasts": (root,),
        "a tenth of the voxels": (large_run(23_500), *alone),
    }
    cases = {
        f"{prior}, {name}": app(*arguments, f"--set=glm.prior={prior}")
        for name, arguments in situations.items()
        for prior in ("adaptive", "spatial")
    }
    compare({"nilearn": nilearn("first_level", root), **cases})
