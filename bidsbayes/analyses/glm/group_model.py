"""One contrast's participants with their maps and their design, ready to be fitted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bidsbayes.analyses.glm.group_covariates import formula_covariates
from bidsbayes.analyses.glm.group_maps import read_member
from bidsbayes.analyses.groups.cohort import Cohort, GroupData
from bidsbayes.analyses.groups.stack import Stack
from bidsbayes.analyses.thresholds import Threshold
from bidsbayes.common.arrays import Array, BoolArray, FloatArray, IntArray
from bidsbayes.common.errors import DataError, listing
from bidsbayes.common.notes import note, warn
from bidsbayes.design.formula import GroupDesign, group_design
from bidsbayes.design.slopes import slope_factor
from bidsbayes.inputs.firstlevel import variance_of
from bidsbayes.inputs.participants import read_covariates
from bidsbayes.inputs.template import in_template_brain
from bidsbayes.models.group_noise import Maps
from bidsbayes.models.hierarchical import GroupFit, fit_group, tau_scale
from bidsbayes.models.spatial.prior import LEAST_VOXELS
from bidsbayes.outputs.names import check_labels, with_own_label, with_signs_spelled
from bidsbayes.statsmodel.designs import dataset_design, dataset_variables

_TYPICAL_VOXELS = 2000
_MOST_OUTSIDE = 0.25  # of the voxels. A generous brain mask has so many outside the template's brain, and is left alone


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
    covariates: dict[str, Array]

    @property
    def name(self) -> str:
        """The contrast's name as the user wrote it, where its label is all that the file names hold."""
        sidecars = self.cohort.members[0].sidecars
        recorded = sidecars[0].about.contrast if sidecars else None
        return str(recorded or self.cohort.name)

    @property
    def student(self) -> bool:
        return self.data.settings.group.errors == "student"

    @staticmethod
    def maps(layers: FloatArray) -> Maps:
        """The values of a `Stack` by name."""
        return Maps(*layers)

    def sample(self, size: int) -> Maps:
        return self.maps(self.stack.sample(size))

    @cached_property
    def typical(self) -> Maps:
        """The voxels from which what holds for the whole map is learned."""
        return self.sample(_TYPICAL_VOXELS)

    @cached_property
    def brain(self) -> BoolArray | None:
        """Which of the stack's voxels are brain, if many are not and the user has chosen no mask."""
        if self.data.mask:
            return None
        inside = in_template_brain(self.stack.domain, self.cohort.files[0].entities.get("space"))
        if inside is None or inside.sum() < LEAST_VOXELS or 1 - inside.mean() <= _MOST_OUTSIDE:
            return None
        varies = self.fit(self.typical, []).fitted  # unlike a constant background, which gets no result
        is_inside = inside[self.stack.sampled(_TYPICAL_VOXELS)]
        return inside if _MOST_OUTSIDE < np.mean(~is_inside[varies]) < 1 else None

    def sampled_brain(self, size: int) -> IntArray:
        """The positions of at most `size` voxels of the brain, at even steps."""
        if self.brain is None:
            return self.stack.sampled(size)
        positions = np.flatnonzero(self.brain)
        return positions[:: int(np.ceil(len(positions) / size))]

    @cached_property
    def _tau_scale(self) -> float | None:
        maps = self.typical
        return None if maps.variances is None else tau_scale(maps.effects, maps.variances, self.design.matrix)

    @cached_property
    def _between_sd(self) -> float:
        """The typical sd of the participants' effects about the design's fit."""
        maps = self.typical if self.brain is None else self.maps(self.stack.values(self.sampled_brain(_TYPICAL_VOXELS)))
        plain = fit_group(maps.effects, None, self.design.matrix, [])
        return float(np.median(plain.tau[plain.fitted])) if plain.fitted.any() else 0.0

    def fit(self, maps: Maps, terms: Sequence[str]) -> GroupFit:
        weights = [self.terms[name].weights for name in terms]
        matrix = self.design.matrix
        return fit_group(maps.effects, maps.variances, matrix, weights, scale=self._tau_scale, student=self.student)

    @cached_property
    def _first_level_factor(self) -> float:
        """The median of the participants' slope factors. Release 0.1.0 and other tools state none."""
        stated = [sidecar.about.slope_factor for sidecar in self.cohort.sidecars]
        factors = [factor for factor in stated if factor is not None]
        return float(np.median(factors)) if factors else 1.0

    def threshold(self, term: str) -> Threshold:
        of_term = slope_factor(self.terms[term].weights[0], self.design.spreads)
        return Threshold.of_group(self.data.settings.ppm, self._between_sd, self._first_level_factor, of_term)


def _has_variances(cohort: Cohort, data: GroupData) -> bool:
    absent = [variance_of(file) for file in cohort.files if variance_of(file) not in data.files]
    if absent and len(absent) < len(cohort.files):
        raise DataError(
            f"{absent[0]} is missing, while others have a variance map. Analyse that participant again, or "
            "leave it out with --participant-label."
        )
    return not absent


def _keep_complete(cohort: Cohort, data: GroupData) -> dict[str, Array]:
    """Drop the participants who lack a covariate, and give the covariates of the rest."""
    request = data.request
    cohort.require_group()
    if request.node is None:
        return formula_covariates(cohort, data)
    names = dataset_variables(request.node, data.participants_file)
    if not names:
        return {}
    covariates, dropped = read_covariates(data.participants_file, names, request.formula.categorical, cohort.subjects)
    cohort.drop(dropped)
    cohort.require_group()
    return covariates


def _design(cohort: Cohort, covariates: dict[str, Array], data: GroupData) -> GroupDesign:
    try:
        if data.request.node:
            return dataset_design(data.request.node, data.participants_file, cohort.subjects)
        return group_design(data.request.formula, covariates, len(cohort.subjects))
    except DataError as error:
        raise DataError(f"{data.participants_file}: {error}") from None


def _terms(design: GroupDesign, data: GroupData) -> dict[str, Term]:
    """The user's group contrasts, and then the design's own terms."""
    terms = {contrast.name: Term(design.weights(contrast), contrast.text) for contrast in data.request.group_contrasts}
    for name, (weights, meaning) in design.terms.items():
        terms.setdefault(name, Term(weights, meaning))
    terms = {with_signs_spelled(name, terms): term for name, term in terms.items()}
    terms = {with_own_label(name, terms): term for name, term in terms.items()}
    check_labels(terms, "Rename the column or the group contrast.")
    return terms


def _groups(cohorts: Sequence[Cohort]) -> Sequence[Cohort]:
    """The cohorts of two or more. If there is none, all stay, to be refused."""
    groups = [cohort for cohort in cohorts if cohort.is_group] or cohorts
    if lone := [cohort.name for cohort in cohorts if cohort not in groups]:
        warn(f"These contrasts are skipped, because fewer than two participants have them: {listing(lone)}.")
    return groups


def _tell_what_is_unknown(cohort: Cohort, with_variances: bool) -> None:
    if not with_variances:
        note("There are no variance maps, so the model is the t-test.")
    if any(sidecar.about.threshold is None for sidecar in cohort.sidecars):
        note(
            "Some participants' results are from release 0.1.0, and do not tell the sd of a modulator. If a "
            "contrast has one, run the participant level again, so that its threshold is per sd."
        )


def _require_variation(model: GroupModel) -> None:
    cohort = model.cohort
    if not model.fit(model.typical, []).fitted.any():
        raise DataError(
            f"The maps of {cohort.name}, such as {cohort.files[0].path}, are the same for everyone. Check them."
        )


def _tell_of_brain(model: GroupModel) -> None:
    if model.brain is not None:
        note(
            f"{np.sum(~model.brain):,} of the {len(model.brain):,} voxels of {model.name} lie outside the brain of the "
            "MNI152 template. The prior is learned from the brain alone, and those voxels get one of their own. To "
            "leave them out, give --mask."
        )


def group_models(data: GroupData) -> Iterator[GroupModel]:
    """Each contrast's model in turn. All designs are checked before any map is read."""
    cohorts = _groups(data.cohorts)
    all_covariates = [_keep_complete(cohort, data) for cohort in cohorts]
    designs = [_design(cohort, own, data) for cohort, own in zip(cohorts, all_covariates, strict=True)]
    all_terms = [_terms(design, data) for design in designs]
    effects = [file for cohort in cohorts for file in cohort.files]
    space = data.space_of([path for file in effects for path in (file.path, variance_of(file)) if path in data.files])
    for cohort in cohorts:
        cohort.tell_left_out()
    for cohort, covariates, design, terms in zip(cohorts, all_covariates, designs, all_terms, strict=True):
        with_variances = _has_variances(cohort, data)
        _tell_what_is_unknown(cohort, with_variances)
        layers = 2 if with_variances else 1
        with Stack(data, cohort.members, space, layers, partial(read_member, with_variances=with_variances)) as stack:
            model = GroupModel(cohort, data, design, terms, stack, covariates)
            _require_variation(model)
            _tell_of_brain(model)
            yield model
