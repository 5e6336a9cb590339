"""The contrasts that get a map of levels."""

from collections.abc import Sequence

import numpy as np

from bidsbayes.analyses.hrf.facts import LevelContrast
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import listing
from bidsbayes.common.notes import note
from bidsbayes.design.contrasts import Contrast


def level_contrasts(asked: Sequence[Contrast], conditions: Sequence[str]) -> list[LevelContrast]:
    usable = [contrast for contrast in asked if len(contrast.rows) == 1 and set(contrast.terms) <= set(conditions)]
    if others := [contrast.name for contrast in asked if contrast not in usable]:
        note(f"hrf maps single contrasts of conditions, and so skips {listing(others)}.")
    return [LevelContrast(contrast.name, contrast.text, dict(contrast.rows[0])) for contrast in usable]


def contrast_rows(contrasts: Sequence[LevelContrast], conditions: Sequence[str]) -> FloatArray:
    """(contrasts, conditions) weights."""
    rows = [[contrast.weights.get(name, 0.0) for name in conditions] for contrast in contrasts]
    return np.reshape(rows, (len(contrasts), len(conditions)))
