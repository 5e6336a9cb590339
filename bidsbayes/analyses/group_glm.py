"""``glm`` at the group level: the hierarchical model on the participants' unshrunk effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bidsbayes.analyses.cohort import Cohort, GroupAnalysis, GroupData, Member, enough, tell_left_out
from bidsbayes.analyses.model_design import dataset_design, dataset_variables
from bidsbayes.analyses.posterior import add_contrast
from bidsbayes.analyses.stack import Stack, common_grid
from bidsbayes.arrays import FloatArray, IntArray
from bidsbayes.design.formula import GroupDesign, group_design
from bidsbayes.errors import DataError, listing
from bidsbayes.inputs.firstlevel import variance_of
from bidsbayes.inputs.images import read_volume
from bidsbayes.inputs.index import File
from bidsbayes.inputs.participants import read_covariates
from bidsbayes.models.estimates import concatenate
from bidsbayes.models.hierarchical import fit_group, tau_scale
from bidsbayes.notes import note, warn
from bidsbayes.outputs.names import Key, check_labels
from bidsbayes.outputs.results import Result
from bidsbayes.voxels import Grid, Voxels

_PEAKS = 3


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


def _design(cohort: Cohort, data: GroupData) -> tuple[GroupDesign, dict[str, tuple[FloatArray, str]]]:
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
    asked = {contrast.name: (design.weights(contrast), contrast.text) for contrast in data.request.group_contrasts}
    terms = asked | {name: term for name, term in design.terms.items() if name not in asked}
    check_labels(terms, "Rename the column or the group contrast.")
    return design, terms


def _forests(result: Result, facts: Sequence[dict[str, Any]], stack: Stack) -> None:
    """Each participant's effect and variance at the peaks of each map's largest clusters."""
    to_voxel = np.linalg.inv(result.voxels.grid.affine)
    for fact in facts:
        table: Any = result.files.get(Key(contrast=fact["name"], term=fact["term"], suffix="clusters"))
        fact["peaks"] = []
        for row in np.argsort(-np.array(table["volume_mm3"]), kind="stable")[:_PEAKS] if table else ():
            position = [float(table[axis][row]) for axis in "xyz"]
            index = np.rint(to_voxel @ [*position, 1])[:3].astype(int)
            flat = np.ravel_multi_index(tuple(index), result.voxels.grid.shape, order="F")
            values = stack.values(np.searchsorted(stack.voxels.flat, [flat]))[..., 0]
            fact["peaks"].append(
                {"position": position, "values": [[None if np.isnan(v) else float(v) for v in row] for row in values]}
            )


def _analyse_contrast(
    cohort: Cohort, data: GroupData, grid: Grid, design: GroupDesign, terms: dict[str, tuple[FloatArray, str]]
) -> Result:
    settings, known, members = data.request.settings, _has_variances(cohort, data), cohort.members
    if not known:
        note("There are no variance maps, so the model is the t-test.")
    with Stack(data, members, grid, 1 + known, lambda member: _read(member, known)) as stack:
        sample = stack.sample()
        scale = tau_scale(sample[0], sample[1], design.matrix) if known else None
        weights, student = [rows for rows, _ in terms.values()], settings["group.errors"] == "student"
        fits = stack.each_slab(
            lambda v: fit_group(v[0], v[1] if known else None, design.matrix, weights, scale=scale, student=student)
        )
        fitted = np.concatenate([fit.fitted for fit in fits])
        if not fitted.any():
            raise DataError(
                f"The maps of {cohort.name}, such as {members[0].files[0].path}, are the same for everyone. Check them."
            )
        result = Result(stack.voxels.subset(fitted), np.empty(0))
        name = (members[0].sidecars or [{}])[0].get("Contrast", cohort.name)
        result.files[Key("tau", name)] = np.concatenate([fit.tau for fit in fits])[fitted]
        result.files[Key("n", name)] = stack.count[fitted]
        result.facts["contrasts"] = []
        for index, (term, (_, meaning)) in enumerate(terms.items()):
            estimate = concatenate([fit.estimates[index] for fit in fits], fitted)
            about = {"Contrast": name, "Term": term, "Meaning": meaning, "Participants": len(members)}
            result.facts["contrasts"].append(
                add_contrast(result, Key(contrast=name, term=term), estimate, settings, about)
            )
        _forests(result, result.facts["contrasts"], stack)
    voxels, weight, misfit = np.sum([fit.sums for fit in fits], axis=0)
    misfit = np.sqrt(misfit / np.maximum(voxels, 1))
    outliers = [
        subject for subject, value in zip(cohort.subjects, misfit, strict=True) if value > 2 * np.median(misfit)
    ]
    if outliers:
        remedy = "" if student else " Check them, or use --set group.errors=student."
        warn(f"In {name}, these participants lie far from the rest: {listing(f'sub-{s}' for s in outliers)}.{remedy}")
    cohort_facts = {"name": name, **cohort.facts, "variances": known, "outliers": outliers}
    cohort_facts |= {"columns": design.names, "design": design.matrix, "coverage": voxels / fitted.sum()}
    result.facts["cohorts"] = [cohort_facts | {"weight": weight / np.maximum(voxels, 1), "misfit": misfit}]
    result.sources = dict.fromkeys(result.files, tuple(file.path for file in cohort.files))
    return result


def _merge(parts: Sequence[Result]) -> Result:
    """One result on the voxels that any contrast has."""
    voxels = Voxels.union([part.voxels for part in parts])
    merged = Result(voxels, voxels.mask * 1.0, facts={"contrasts": [], "cohorts": []})
    for part in parts:
        for key, content in part.files.items():
            is_map = isinstance(content, np.ndarray) and len(part.voxels) < len(voxels)
            merged.files[key] = voxels.gather(part.voxels.scatter(np.asarray(content))) if is_map else content
        merged.metadata |= part.metadata
        merged.sources |= part.sources
        for name, facts in merged.facts.items():
            facts += part.facts[name]
    return merged


def analyse(data: GroupData) -> Result:
    cohorts = [cohort for cohort in data.cohorts if cohort.is_group] or data.cohorts
    if lone := [cohort.name for cohort in data.cohorts if cohort not in cohorts]:
        warn(f"These contrasts are skipped, because fewer than two participants have them: {listing(lone)}.")
    designs = [_design(cohort, data) for cohort in cohorts]
    effects = [file for cohort in cohorts for file in cohort.files]
    grid = common_grid([path for file in effects for path in (file.path, variance_of(file)) if path in data.files])
    for cohort in cohorts:
        tell_left_out(cohort)
    return _merge(
        [_analyse_contrast(cohort, data, grid, *design) for cohort, design in zip(cohorts, designs, strict=True)]
    )


GROUP = GroupAnalysis(
    lambda file: file.entities.get("stat") == "effect" and "contrast" in file.entities, analyse, pairs=True
)
