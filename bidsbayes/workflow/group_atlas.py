"""The regions of a group's tables: those of --atlas, or else those with which the participants were analysed."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from bidsbayes.analyses.glm.facts import RegionFacts
from bidsbayes.analyses.glm.regions import parcels_of
from bidsbayes.analyses.groups.cohort import Cohort, GroupAtlas
from bidsbayes.common.errors import UsageError
from bidsbayes.inputs.atlas import atlas_on, fetch_atlas, templateflow_home
from bidsbayes.inputs.index import File
from bidsbayes.inputs.spaces import warn_of_other_space, with_cohort_apart
from bidsbayes.outputs.stored import Stored
from bidsbayes.planning.regions import atlas_checksum
from bidsbayes.space.domain import Domain, Parcels
from bidsbayes.workflow.finding import stored_with
from bidsbayes.workflow.job import Job


def _asked_file(atlas: Path | str, first: File) -> Path:
    if isinstance(atlas, Path):
        return atlas
    if "space" not in first.entities or not first.is_volume:
        raise UsageError(
            f"--atlas {atlas} is no file, and {first.path} is no volume of a template. Give a label image."
        )
    entities = with_cohort_apart(first.entities)
    return fetch_atlas(atlas, entities["space"], templateflow_home(), entities.get("cohort"))


def _parcels(results: Sequence[Stored], domain: Domain) -> Parcels:
    parcels = parcels_of(results, domain)
    assert parcels is not None
    return parcels


def group_atlas(job: Job, cohorts: Sequence[Cohort]) -> GroupAtlas | None:
    files = [file for member in cohorts[0].members for file in member.files]
    if not files:
        return None
    first = stored_with(job.output.root, files[0])
    results: list[Stored] = []
    if first and first.has_facts(RegionFacts):
        results = [stored for file in files if (stored := stored_with(job.output.root, file))]
    used = {stored.recipe.atlas for stored in results}
    shared = used.pop() if len(used) == 1 and len(results) == len(files) else None
    if job.request.atlas:
        path = _asked_file(job.request.atlas, files[0])
        warn_of_other_space(path, files[0].entities)
        checksum = atlas_checksum(path)
        return GroupAtlas(checksum, partial(atlas_on, path), bool(shared and shared.startswith(checksum)))
    return GroupAtlas(shared, partial(_parcels, results), is_the_participants=True) if shared else None
