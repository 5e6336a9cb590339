"""What ten times the runs or the contrasts cost. `glm_speed` has voxels and volumes, and `group_speed` participants."""

from itertools import combinations

from benchmarks.harness import app, large_participant, show

_VOXELS = 70_000


def runs() -> None:
    for report in (False, True):
        few = app(large_participant(2, _VOXELS), report=report)
        many = app(large_participant(20, _VOXELS), report=report)
        show(f"2 runs{', with the report' * report}", few, few)
        show("20 runs", many, few)


def contrasts() -> None:
    root = large_participant(2, _VOXELS)
    differences = [f"--contrast={first}{second}={first} - {second}" for first, second in combinations("abcdefgh", 2)]
    for report in (False, True):
        few = app(root, *differences[:2], report=report)
        many = app(root, *differences[:20], report=report)
        show(f"2 contrasts{', with the report' * report}", few, few)
        show("20 contrasts", many, few)


if __name__ == "__main__":
    runs()
    contrasts()
