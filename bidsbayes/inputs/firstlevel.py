"""Participants' results on the disk, ours or another tool's."""

import os
from pathlib import Path

from bidsbayes.inputs.index import NIFTI, File

_STATS = ("_stat-effect_", "_stat-variance_", "_stat-logbf_")
_TABLES = ("_response.tsv", "_regions.tsv")


def variance_of(file: File) -> Path:
    """Where an effect map's variance would be."""
    return file.path.with_name(file.path.name.replace("_stat-effect_", "_stat-variance_"))


def find_results(root: Path) -> list[File]:
    """The maps and tables that a group analysis can use, under ``sub-*`` or FitLins's ``node-*/sub-*``."""
    found = []
    for home in sorted([*root.glob("sub-*"), *root.glob("node-*/sub-*")]):
        for folder, _, names in os.walk(home, followlinks=True):
            for name in sorted(names):
                wanted = name.endswith(_TABLES) or (name.endswith(NIFTI) and any(stat in name for stat in _STATS))
                if wanted and name.startswith(f"{home.name}_"):
                    found.append(File.named(Path(folder, name)))
    return found
