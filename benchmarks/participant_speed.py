"""A participant with four runs and eight conditions beside nilearn's fit and maps, as whole processes."""

from benchmarks.harness import app, large_participant, nilearn, show

if __name__ == "__main__":
    root = large_participant()
    without_report = app(root)
    ours = app(root, report=True)
    peer = nilearn("participant", root)
    show("default", ours, peer)
    show("without the report", without_report, peer)
