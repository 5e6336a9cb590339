"""What ten times the runs or the contrasts cost. `glm_speed` has voxels and volumes, and `group_speed` participants."""

from itertools import combinations

from benchmarks.harness import app, compare, large_participant

_VOXELS = 70_000


def runs(report: bool) -> None:
    compare({f"{count} runs": app(large_participant(count, _VOXELS), report=report) for count in (2, 20)})


def contrasts(report: bool) -> None:
    root = large_participant(2, _VOXELS)
    differences = [f"--contrast={first}{second}={first} - {second}" for first, second in combinations("abcdefgh", 2)]
    compare({f"{count} contrasts": app(root, *differences[:count], report=report) for count in (2, 20)})


if __name__ == "__main__":
    for report in (False, True):
        print("With the report:" if report else "Without the report:")
        runs(report)
        contrasts(report)
