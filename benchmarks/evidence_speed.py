"""The evidence analysis beside nilearn's single AR(1) fit, on the GLM benchmark's run with recordings added."""

from benchmarks.harness import app, compare, large_run, nilearn

if __name__ == "__main__":
    root, options = large_run(recorded=True), ("--analysis=evidence", "--contrast=d=a - b")
    single = "--set=design.slicewise=false"
    compare(
        {
            "nilearn": nilearn("first_level", root),
            "one design": app(root, *options, single),
            "97 slice-wise designs": app(root, *options),
            "joint scoring, one design": app(root, *options, single, "--set=evidence.scoring=joint"),
        }
    )
