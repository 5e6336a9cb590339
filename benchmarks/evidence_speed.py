"""The evidence analysis beside nilearn's single AR(1) fit, on the GLM benchmark's run with recordings added."""

from benchmarks.harness import app, large_run, nilearn, show

if __name__ == "__main__":
    root, options = large_run(recorded=True), ("--analysis=evidence", "--contrast=d=a - b")
    single = app(root, *options, "--set=design.slicewise=false")
    peer = nilearn("first_level", root)
    show("evidence, one design", single, peer)
    show("evidence, 97 slice-wise designs", app(root, *options), peer)
    show(
        "joint scoring, one design",
        app(root, *options, "--set=design.slicewise=false", "--set=evidence.scoring=joint"),
        peer,
    )
