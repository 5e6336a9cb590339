"""``glm`` at the group level: the hierarchical model on the participants' unshrunk effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bidsbayes.analyses.glm.group_model import GroupModel, group_models
from bidsbayes.analyses.groups.cohort import GroupAnalysis, GroupData
from bidsbayes.analyses.groups.stack import Stack
from bidsbayes.analyses.posterior import add_contrast
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import listing
from bidsbayes.common.notes import warn
from bidsbayes.models.estimates import concatenate
from bidsbayes.models.group_noise import group_directions, group_patterns
from bidsbayes.models.hierarchical import GroupFit
from bidsbayes.models.shared_noise import SharedNoise
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.space.volume import Voxels

_PEAKS = 3


def _forests(result: Result, facts: Sequence[dict[str, Any]], stack: Stack) -> None:
    """Each participant's effect and variance at the peaks of each map's largest clusters."""
    to_voxel = np.linalg.inv(result.domain.grid.affine)
    for fact in facts:
        table: Any = result.files.get(Key(contrast=fact["name"], term=fact["term"], suffix="clusters"))
        fact["peaks"] = []
        for row in np.argsort(-np.array(table["volume_mm3"]), kind="stable")[:_PEAKS] if table else ():
            position = [float(table[axis][row]) for axis in "xyz"]
            index = np.rint(to_voxel @ [*position, 1])[:3].astype(int)
            flat = np.ravel_multi_index(tuple(index), result.domain.grid.shape, order="F")
            values = stack.values(np.searchsorted(stack.voxels.flat, [flat]))[..., 0]
            fact["peaks"].append(
                {"position": position, "values": [[None if np.isnan(v) else float(v) for v in row] for row in values]}
            )


def _fit_slabs(model: GroupModel) -> tuple[list[GroupFit], SharedNoise]:
    """The fit of each slab of voxels, and the noise that all of them share."""
    matrix = model.design.matrix
    directions = group_directions(model.typical, model.fit(model.typical, []).tau, matrix)

    def fit_slab(layers: FloatArray) -> tuple[GroupFit, FloatArray]:
        maps = model.maps(layers)
        fit = model.fit(maps, list(model.terms))
        return fit, group_patterns(maps, fit.tau, matrix, directions)

    fits, patterns = zip(*model.stack.each_slab(fit_slab), strict=True)
    return list(fits), SharedNoise(np.hstack(patterns), from_time_series=False)


def _cohort_facts(model: GroupModel, fits: Sequence[GroupFit], fitted: int) -> dict[str, Any]:
    """What the report tells of each participant. Those who lie far from the rest get a warning."""
    voxels, weight, squares = np.sum([fit.sums for fit in fits], axis=0)
    misfit = np.sqrt(squares / np.maximum(voxels, 1))
    far = misfit > 2 * np.median(misfit)
    outliers = [subject for subject, is_far in zip(model.cohort.subjects, far, strict=True) if is_far]
    if outliers:
        remedy = "" if model.student else " Check them, or use --set group.errors=student."
        who = listing(f"sub-{subject}" for subject in outliers)
        warn(f"In {model.name}, these participants lie far from the rest: {who}.{remedy}")
    return model.cohort.facts | {
        "name": model.name,
        "variances": model.typical.variances is not None,
        "outliers": outliers,
        "columns": model.design.names,
        "design": model.design.matrix,
        "coverage": voxels / fitted,
        "weight": weight / np.maximum(voxels, 1),
        "misfit": misfit,
    }


def _analyse_contrast(model: GroupModel) -> Result:
    name, stack, settings = model.name, model.stack, model.data.request.settings
    fits, shared = _fit_slabs(model)
    fitted = np.concatenate([fit.fitted for fit in fits])
    shared = shared.subset(fitted)
    result = Result(stack.voxels.subset(fitted), np.empty(0))
    result.files[Key("tau", name)] = np.concatenate([fit.tau for fit in fits])[fitted]
    result.files[Key("n", name)] = stack.count[fitted]
    result.facts["contrasts"] = []
    for index, (label, term) in enumerate(model.terms.items()):
        estimate = concatenate([fit.estimates[index] for fit in fits], fitted)
        about = {"Contrast": name, "Term": label, "Meaning": term.meaning, "Participants": len(model.cohort.members)}
        key = Key(contrast=name, term=label)
        fact = add_contrast(result, key, estimate, settings, about, threshold=model.threshold(label), shared=shared)
        result.facts["contrasts"].append(fact)
    _forests(result, result.facts["contrasts"], stack)
    result.facts["cohorts"] = [_cohort_facts(model, fits, int(fitted.sum()))]
    result.sources = dict.fromkeys(result.files, tuple(file.path for file in model.cohort.files))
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
    return _merge([_analyse_contrast(model) for model in group_models(data)])


GROUP = GroupAnalysis(
    lambda file: file.entities.get("stat") == "effect" and "contrast" in file.entities, analyse, pairs=True, revision=2
)
