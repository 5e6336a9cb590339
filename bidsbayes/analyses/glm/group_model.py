"""One contrast's participants with their maps and their design, ready to be fitted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bidsbayes.analyses.groups.cohort import Cohort, GroupData, Member, enough, tell_left_out
from bidsbayes.analyses.groups.stack import Stack, common_grid
from bidsbayes.analyses.thresholds import Threshold, typical_slope_factor
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import DataError, listing
from bidsbayes.common.notes import note, warn
from bidsbayes.design.formula import GroupDesign, group_design
from bidsbayes.design.slopes import slope_factor
from bidsbayes.inputs.firstlevel import variance_of
from bidsbayes.inputs.images import read_volume
from bidsbayes.inputs.index import File
from bidsbayes.inputs.participants import read_covariates
from bidsbayes.models.group_noise import Maps
from bidsbayes.models.hierarchical import GroupFit, fit_group, tau_scale
from bidsbayes.outputs.names import check_labels
from bidsbayes.statsmodel.designs import dataset_design, dataset_variables


@dataclass(frozen=True)
class Term:
    weights: FloatArray  # (rows, columns)
    meaning: str


@dataclass(frozen=True)
class GroupModel:
    cohort: Cohort
    data: GroupData
    design: GroupDesign
    terms: dict[str, Term]
    stack: Stack

    @property
    def name(self) -> str:
        """The contrast's name as the user wrote it, where its label is all that the file names hold."""
        sidecars = self.cohort.members[0].sidecars or [{}]
        return str(sidecars[0].get("Contrast", self.cohort.name))

    @property
    def student(self) -> bool:
        return self.data.request.settings.group.errors == "student"

    @staticmethod
    def maps(layers: FloatArray) -> Maps:
        """The values of a `Stack` by name."""
        return Maps(*layers)

    def sample(self, size: int) -> Maps:
        return self.maps(self.stack.sample(size))

    @cached_property
    def typical(self) -> Maps:
        """The voxels from which what holds for the whole map is learned."""
        return self.sample(2000)

    @cached_property
    def _tau_scale(self) -> float | None:
        maps = self.typical
        return None if maps.variances is None else tau_scale(maps.effects, maps.variances, self.design.matrix)

    @cached_property
    def _between_sd(self) -> float:
        """The typical sd of the participants' effects about the design's fit."""
        plain = fit_group(self.typical.effects, None, self.design.matrix, [])
        return float(np.median(plain.tau[plain.fitted])) if plain.fitted.any() else 0.0

    def fit(self, maps: Maps, terms: Sequence[str]) -> GroupFit:
        weights = [self.terms[name].weights for name in terms]
        matrix = self.design.matrix
        return fit_group(maps.effects, maps.variances, matrix, weights, scale=self._tau_scale, student=self.student)

    def threshold(self, term: str) -> Threshold:
        sidecars = [sidecar for member in self.cohort.members for sidecar in member.sidecars]
        of_term = slope_factor(self.terms[term].weights[0], self.design.spreads)
        return Threshold.of_group(self.data.request.settings, self._between_sd, typical_slope_factor(sidecars), of_term)


def _has_variances(cohort: Cohort, data: GroupData) -> bool:
    absent = [variance_of(file) for file in cohort.files if variance_of(file) not in data.files]
    if absent and len(absent) < len(cohort.files):
        raise DataError(
            f"{absent[0]} is missing, while others have a variance map. Analyse that participant again, or "
            "leave it out with --participant-label."
        )
    return not absent


def _read(member: Member, with_variances: bool) -> tuple[IntArray, FloatArray]:
    """A participant's effect and variance: runs weighed by precision, and the second session subtracted."""

    def one(file: File) -> tuple[FloatArray, FloatArray]:
        effect = read_volume(file.path)[1].ravel(order="F")
        if with_variances:
            return effect, read_volume(variance_of(file))[1].ravel(order="F")
        # Without a variance map, an effect of exactly 0 is what marks a voxel outside the mask.
        return effect, (effect != 0) * np.float32(1)

    def session(files: Sequence[File]) -> tuple[FloatArray, FloatArray]:
        if len(files) == 1:
            return one(files[0])
        total, precision = np.zeros((2, 1))
        for effect, variance in map(one, files):
            has = np.isfinite(effect) & (variance > 0)
            total, precision = total + np.where(has, effect / variance, 0), precision + np.where(has, 1 / variance, 0)
        return total / precision, 1 / precision

    with np.errstate(all="ignore"):
        (effect, variance), *others = map(session, member.sessions)
        for other, other_variance in others:
            effect, variance = effect - other, (variance + other_variance) * ((variance > 0) & (other_variance > 0))
        voxels = np.flatnonzero(variance > 0)
        values = np.column_stack([effect[voxels], variance[voxels]][: 1 + with_variances])
        finite = np.isfinite(values[:, 0] + values[:, -1])
        return (voxels, values) if finite.all() else (voxels[finite], values[finite])


def _design(cohort: Cohort, data: GroupData) -> tuple[GroupDesign, dict[str, Term]]:
    formula, covariates = data.request.formula, dict[str, FloatArray]()
    enough(cohort)
    node, table = data.request.node, data.participants_file
    if names := dataset_variables(node, table) if node else formula.variables:
        covariates, dropped = read_covariates(table, names, formula.categorical, cohort.subjects)
        cohort.drop(dropped)
        enough(cohort)
    try:
        subjects = cohort.subjects
        design = dataset_design(node, table, subjects) if node else group_design(formula, covariates, len(subjects))
    except DataError as error:
        raise DataError(f"{data.participants_file}: {error}") from None
    terms = {contrast.name: Term(design.weights(contrast), contrast.text) for contrast in data.request.group_contrasts}
    for name, (weights, meaning) in design.terms.items():
        terms.setdefault(name, Term(weights, meaning))
    check_labels(terms, "Rename the column or the group contrast.")
    return design, terms


def group_models(data: GroupData) -> Iterator[GroupModel]:
    """Each contrast's model in turn. All designs are checked before any map is read."""
    cohorts = [cohort for cohort in data.cohorts if cohort.is_group] or data.cohorts
    if lone := [cohort.name for cohort in data.cohorts if cohort not in cohorts]:
        warn(f"These contrasts are skipped, because fewer than two participants have them: {listing(lone)}.")
    designs = [_design(cohort, data) for cohort in cohorts]
    effects = [file for cohort in cohorts for file in cohort.files]
    grid = common_grid([path for file in effects for path in (file.path, variance_of(file)) if path in data.files])
    for cohort in cohorts:
        tell_left_out(cohort)
    for cohort, (design, terms) in zip(cohorts, designs, strict=True):
        known = _has_variances(cohort, data)
        if not known:
            note("There are no variance maps, so the model is the t-test.")
        if any("Threshold" not in sidecar for member in cohort.members for sidecar in member.sidecars):
            note(
                "Some participants' results are from release 0.1.0, and do not tell the sd of a modulator. If a "
                "contrast has one, run the participant level again, so that its threshold is per sd."
            )
        with Stack(data, cohort.members, grid, 1 + known, partial(_read, with_variances=known)) as stack:
            model = GroupModel(cohort, data, design, terms, stack)
            if not model.fit(model.typical, []).fitted.any():
                raise DataError(
                    f"The maps of {cohort.name}, such as {cohort.files[0].path}, are the same for everyone. Check them."
                )
            yield model
