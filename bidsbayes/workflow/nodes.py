"""The Dataset nodes of a Stats Model, each as a job of the group level."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bidsbayes.common.errors import UsageError
from bidsbayes.common.sections import ParticipantSettings
from bidsbayes.inputs.index import participants_in
from bidsbayes.inputs.participants import read_covariates
from bidsbayes.inputs.selection import Filter, entity_filter, is_entity
from bidsbayes.outputs.names import COMBINED_OVER, label
from bidsbayes.statsmodel.reading import Node, StatsModel
from bidsbayes.workflow.job import Job


def _filter(job: Job, node: Node, key: str, wanted: Any) -> Filter:
    """One entry of an edge's Filter, which names contrasts, an entity, or a column of participants.tsv."""
    if key == "contrast":
        return {key: [label(str(name)) for name in wanted]}
    if is_entity(key):
        return entity_filter({key: wanted}, node.name)
    subjects = participants_in(job.dataset.root)
    values, dropped = read_covariates(job.dataset.root / "participants.tsv", [key], [key], subjects)
    known = [subject for subject in subjects if subject not in dropped]
    return {"sub": [subject for subject, value in zip(known, values[key], strict=True) if value in map(str, wanted)]}


def _job_of(job: Job, node: Node, edges: Sequence[Mapping[str, Any]]) -> Job:
    """The node sees what its edges' filters let through."""
    filters = [_filter(job, node, key, wanted) for edge in edges for key, wanted in edge.items()]
    participant = ParticipantSettings(combine="runs" if "session" in node.group_by else "sessions")
    request = replace(job.request, node=node, contrasts=(), settings=job.request.settings.updated(participant))
    return replace(job, request=request, selection=replace(job.selection, filters=[*job.selection.filters, *filters]))


def _chooses_runs(edge: Mapping[str, Any]) -> bool:
    entities = [entity for key in edge if is_entity(key) for entity in entity_filter({key: edge[key]}, key)]
    return bool(set(entities) & set(COMBINED_OVER))


def node_jobs(job: Job, model: StatsModel) -> list[Job]:
    if not model.datasets:
        raise UsageError(f"{model.path} has no Dataset node. Add one, or leave --model out for the group mean.")
    if any(_chooses_runs(edges[-1]) for _, edges in model.datasets):
        raise UsageError(
            f"{model.path}: a Filter into a Dataset node cannot choose runs. Put it on an edge into a Subject node."
        )
    return [_job_of(job, node, edges) for node, edges in model.datasets]
