"""Participants' results on the disk, ours or another tool's."""

import os
from collections.abc import Collection
from pathlib import Path

from bidsbayes.inputs.index import NIFTI, File

_STATS = ("_stat-effect_", "_stat-variance_", "_stat-logbf_")
_TABLES = ("_response.tsv", "_regions.tsv")


def find_results(root: Path, subjects: Collection[str] | None = None) -> list[File]:
    """The maps and tables that a group analysis can use, under ``sub-*`` or FitLins's ``node-*/sub-*``."""
    found = []
    for home in sorted([*root.glob("sub-*"), *root.glob("node-*/sub-*")]):
        if subjects is not None and home.name[4:] not in subjects:
            continue
        for folder, _, names in os.walk(home, followlinks=True):
            for name in sorted(names):
                wanted = name.endswith(_TABLES) or (name.endswith(NIFTI) and any(stat in name for stat in _STATS))
                if wanted and name.startswith(f"{home.name}_"):
                    found.append(File.named(Path(folder, name)))
    return found
