"""A participant with four runs and eight conditions beside nilearn's fit and maps, as whole processes."""

from benchmarks.harness import app, compare, large_participant, nilearn

if __name__ == "__main__":
    root = large_participant()
    compare(
        {
            "nilearn": nilearn("participant", root),
            "default": app(root, report=True),
            "without the report": app(root),
        }
    )
