"""The values of a group formula's names, from the dataset's tables and from the participants' motion."""

from pathlib import Path

import numpy as np

from bidsbayes.analyses.glm.facts import NoiseFacts
from bidsbayes.analyses.groups.cohort import Cohort, GroupData, Member
from bidsbayes.common.arrays import Array
from bidsbayes.common.errors import DataError
from bidsbayes.inputs.index import File
from bidsbayes.inputs.participants import covariates_in, of_sessions, read_covariates, table_with
from bidsbayes.outputs.names import Stem
from bidsbayes.outputs.stored import Stored

MEAN_DISPLACEMENT = "mean_fd"


def _stored_runs(file: File) -> list[Stored | None]:
    """Those behind a file of bidsbayes's, with None for each that cannot be found."""
    stem = Stem.of_map(file.entities)
    root = Path(*file.path.parent.parts[: -len(stem.folder.parts)])
    stored = Stored.find(root, stem, "glm")
    if stored is None or stored.is_run:
        return [stored]
    return [Stored.find(root, run, "glm") for run in stored.runs]


def _mean_displacement(member: Member) -> float | None:
    """Over the volumes of all runs that are analysed. A run's first volume has none."""
    series = []
    for file in member.files:
        for run in _stored_runs(file):
            displacement = run.facts(NoiseFacts).displacement if run and run.has_facts(NoiseFacts) else None
            if displacement is None:
                return None
            series.append(displacement[1:])
    return float(np.concatenate(series).mean())


def _displacements(cohort: Cohort) -> tuple[dict[str, Array], dict[str, str]]:
    means = {member.subject: _mean_displacement(member) for member in cohort.members}
    known = [mean for mean in means.values() if mean is not None]
    if not known:
        raise DataError(
            f"{cohort.files[0].path} and the others were not made from runs with motion parameters, so there is no "
            f"{MEAN_DISPLACEMENT}. Add it to participants.tsv as a column."
        )
    dropped = {subject: "has a run without motion parameters" for subject, mean in means.items() if mean is None}
    return {MEAN_DISPLACEMENT: np.array(known)}, dropped


def _sessions_of(member: Member) -> set[str]:
    return {file.entities["ses"] for file in (*member.files, *member.images) if "ses" in file.entities}


def _read(name: str, cohort: Cohort, data: GroupData) -> tuple[dict[str, Array], dict[str, str]]:
    """One name's values for those who have one, and why each of the others has not."""
    categorical = data.request.formula.categorical
    if table := table_with(data.participants_file.parent, name):
        sessions = {member.subject: _sessions_of(member) for member in cohort.members}
        return covariates_in(of_sessions(table, sessions), [name], categorical, cohort.subjects)
    if name == MEAN_DISPLACEMENT:
        return _displacements(cohort)
    return read_covariates(data.participants_file, [name], categorical, cohort.subjects)  # which refuses the name


def formula_covariates(cohort: Cohort, data: GroupData) -> dict[str, Array]:
    """Drop the participants who lack a covariate, and give the covariates of the rest."""
    covariates: dict[str, Array] = {}
    for name in data.request.formula.variables:
        own, dropped = _read(name, cohort, data)
        stays = [subject not in dropped for subject in cohort.subjects]
        covariates = {earlier: values[stays] for earlier, values in covariates.items()} | own
        cohort.drop(dropped)
        cohort.require_group()
    return covariates
