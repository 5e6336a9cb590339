"""What makes an analysis."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bidsbayes.analyses.data import RunData
from bidsbayes.common.arrays import IntArray
from bidsbayes.common.errors import DataError, UsageError, listing
from bidsbayes.common.notes import warn
from bidsbayes.common.settings import Setting
from bidsbayes.inputs.atlas import names_file
from bidsbayes.inputs.checksums import checksum
from bidsbayes.outputs.names import check_labels
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored
from bidsbayes.planning.plan import Plan
from bidsbayes.planning.request import Request
from bidsbayes.space.volume import Voxels


@dataclass(frozen=True)
class Analysis:
    name: str
    analyse: Callable[[RunData], Result]
    combine: Callable[[Sequence[Stored], Request], Result] | None = None  # a participant's runs
    settings: Sequence[Setting] = ()
    uses: Sequence[str] = ()  # further sections of the settings that it depends on, beside design and noise
    needs_events: bool = True
    needs_periods: bool = False
    uses_contrasts: bool = True
    checks_timing: bool = False  # whether its runs are checked for mistimed events
    validate: Callable[[Request], None] | None = None  # refuses settings that do not go together
    check: Callable[[Plan, Request], None] | None = None  # refuses what it cannot do, before the image is read
    finish: Callable[[Result, Request], Result] | None = None  # stands in for `combine` on a run that stays alone
    copies: float = 0  # of the run's data that it holds in memory at once
    revision: int = 1  # raise it when a correction changes the results, and finished work is redone

    def settings_used(self, request: Request) -> dict[str, Any]:
        """The settings and options that the results depend on."""
        sections = {self.name, "design", "physio", "unvr", "noise", *self.uses}
        used = {key: value for key, value in request.settings.items() if key.partition(".")[0] in sections}
        used |= {"nuisance": list(request.nuisance), "smoothing": request.smoothing, "random_seed": request.seed}
        if self.uses_contrasts:
            used["contrasts"] = {contrast.name: contrast.text for contrast in request.contrasts}
        if model := request.model:
            used["model"] = digest(
                [model.run.x, model.run.instructions, model.run.dummies, model.run.high_pass, model.combining]
            )
        if "atlas" in sections:
            files = filter(None, (request.atlas, names_file(request.atlas))) if isinstance(request.atlas, Path) else ()
            used["atlas"] = "+".join(map(checksum, files)) or request.atlas
        return used


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def united(runs: Sequence[Stored]) -> tuple[Result, list[IntArray]]:
    """An empty result on the voxels that any of the runs has, and each run's positions among them."""
    for run in runs:
        if not run.voxels.grid.matches(runs[0].voxels.grid):
            raise DataError(
                f"{run.stem} and {runs[0].stem} are on different grids, so they cannot be combined. "
                "Use images in one space, or --set participant.combine=none."
            )
    voxels = Voxels.union([run.voxels for run in runs])
    background = np.max([run.array("background") for run in runs], axis=0)
    return Result(voxels, background), [np.searchsorted(voxels.flat, run.voxels.flat) for run in runs]


def contrast_facts(runs: Sequence[Stored]) -> dict[str, dict[str, Any]]:
    """The contrasts that any of the runs has, by name."""
    names = Counter(fact["name"] for run in runs for fact in run.facts["contrasts"])
    try:
        check_labels(names, "Spell each condition the same way in all runs.")
    except UsageError as error:
        raise DataError(f"The events of {listing(run.stem for run in runs)} disagree: {error}") from None
    for name, count in names.items():
        if count < len(runs):
            warn(f"The contrast '{name}' is combined over the {count} of {len(runs)} runs that have it.")
    return {fact["name"]: fact for run in runs for fact in run.facts["contrasts"]}
