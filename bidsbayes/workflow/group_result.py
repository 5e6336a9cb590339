"""One group result: its recipe, and the analysis unless that is finished."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.groups.cohort import Cohort, GroupData
from bidsbayes.analyses.priors import POSTERIOR_SECTIONS
from bidsbayes.common.errors import DataError, UsageError, listing
from bidsbayes.common.notes import collect, log, warn
from bidsbayes.common.sections import GroupOptions
from bidsbayes.common.settings import Settings
from bidsbayes.design.contrasts import Contrast
from bidsbayes.inputs.checksums import checksum, fingerprint
from bidsbayes.inputs.firstlevel import variance_of
from bidsbayes.inputs.index import File, participants_in
from bidsbayes.inputs.participants import further_tables
from bidsbayes.outputs.names import Stem
from bidsbayes.outputs.recipe import Recipe, digest
from bidsbayes.outputs.record import Provenance
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored
from bidsbayes.outputs.timing import TimingCheck, stored_timings
from bidsbayes.planning.request import Request
from bidsbayes.workflow import agreement, resume
from bidsbayes.workflow.finding import stored_with
from bidsbayes.workflow.group_atlas import group_atlas
from bidsbayes.workflow.job import Job
from bidsbayes.workflow.meshes import with_group_mesh
from bidsbayes.workflow.nodes import OF_A_NODE


def _options(job: Job, request: Request) -> GroupOptions:
    options = GroupOptions(
        formula=" + ".join(["mean", *(":".join(term) for term in request.formula.terms)]),
        categories=sorted(request.formula.categorical),
        contrasts=resume.texts_of(request.group_contrasts),
        mask=checksum(job.mask) if job.mask else None,
    )
    if node := request.node:
        content = digest([node.instructions, dict(node.contrasts), node.dummies, *node.joint_tests.items()])
        return replace(options, formula=node.formula or " + ".join(node.x), node=content)
    return options


def earlier_result(job: Job, stem: Stem, analysis: str) -> Stored | None:
    """The stored result whose contrasts stay: one of the same group model, unless --overwrite is given."""
    earlier = Stored.find(job.output.root, stem, analysis)
    if earlier is None or job.overwrite or job.request.model:
        return None
    settings = job.request.settings.updated(_options(job, job.request))
    return earlier if resume.same_group_model(earlier.settings, settings) else None


@dataclass(frozen=True)
class GroupWork:
    job: Job
    analysis: Analysis
    stem: Stem
    cohorts: Sequence[Cohort]

    @property
    def _files(self) -> list[File]:
        return [file for cohort in self.cohorts for file in cohort.files]

    @property
    def _subjects(self) -> list[str]:
        return sorted({file.entities["sub"] for file in self._files})

    @property
    def _table(self) -> Path:
        return self.job.dataset.root / "participants.tsv"

    def _with_earlier_terms(self) -> list[Contrast]:
        """The group contrasts that are asked for, and the earlier ones that stay."""
        asked = self.job.request.group_contrasts
        earlier = earlier_result(self.job, self.stem, self.analysis.name)
        if earlier is None:
            return list(asked)
        recorded = resume.recorded_contrasts(earlier.recipe.terms, earlier.settings.group_options.contrasts)
        return resume.with_earlier(asked, recorded)

    def _inputs(self, request: Request) -> str:
        # A participant's files are rewritten whenever they change, so their times are enough.
        paths = [path for file in self._files for path in {file.path, variance_of(file)} if path.exists()]
        state = sorted((path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths)
        covariates = None
        if request.formula.variables or request.node:
            tables = [self._table, *further_tables(self.job.dataset.root)]
            tables += [table.with_suffix(".json") for table in tables]
            covariates = "+".join(checksum(path) for path in tables if path.exists())
        return digest([state, covariates, [cohort.left_out for cohort in self.cohorts]])

    def _recipe(self, request: Request, first_level: Settings, revision: int) -> Recipe:
        own = [*map(request.settings.of, POSTERIOR_SECTIONS), request.settings.group]
        return Recipe(
            revisions={"analysis": revision},
            settings=first_level.updated(*own, _options(self.job, request)),
            inputs=self._inputs(request),
            contrasts={cohort.name: [] for cohort in self.cohorts if cohort.name},
            terms=resume.rows_of(request.group_contrasts),
        )

    def _check_strangers(self, fingerprints: Mapping[Path, str]) -> None:
        """Participants who are not in the dataset are included, unless they are someone else under a former name."""
        root = self.job.dataset.root
        known = participants_in(root)
        strangers = sorted(set(self._subjects) - set(known)) if known else []
        if not strangers:
            return
        of_known = {fingerprints[file.path]: file for file in self._files if file.entities["sub"] in known}
        for file in self._files:
            twin = of_known.get(fingerprints[file.path])
            if twin and file.entities["sub"] in strangers:
                raise DataError(
                    f"{file.path} is the same as {twin.path}, and sub-{file.entities['sub']} is not in {root}. If that "
                    "participant was renamed, delete the results under the old name."
                )
        warn(f"These participants have results and are included, but are not in {root}: {listing(strangers)}.")

    def _warn_of_doubts(self) -> None:
        def applies(check: TimingCheck) -> bool:
            same_task = Stem.parse(check.stem).without("sub") == self.stem.combined(True).without(*OF_A_NODE)
            return check.mistimed and check.analysis == self.analysis.name and same_task

        if self.stem.get("space") is None:
            warn("The maps name no space. They share a grid, and are taken to be aligned.")
        root = self.job.output.root
        if late := [f"sub-{who}" for who in self._subjects if any(map(applies, stored_timings(root, who)))]:
            warn(f"The events of these participants seem mistimed, as their reports explain: {listing(late)}.")

    def _borrow_background(self, result: Result) -> None:
        stored = stored_with(self.job.output.root, self._files[0])
        if stored and stored.domain.matches(result.domain):
            result.background = stored.background

    def bring_up_to_date(self, found: Sequence[File]) -> None:
        asked = self.job.request.group_contrasts
        terms = self._with_earlier_terms()
        try:
            self._make(found, terms)
        except UsageError:
            if len(terms) == len(asked):
                raise
            self._make(found, asked)  # the design may have lost a level that an earlier group contrast names

    def _make(self, found: Sequence[File], terms: Sequence[Contrast]) -> None:
        job = self.job
        name = self.analysis.name
        group = self.analysis.group
        assert group is not None
        start = time.perf_counter()
        with collect(f"group {self.stem}") as notes:
            first_level = agreement.first_level_settings(self.cohorts)
            agreement.check_as_asked(self.cohorts, first_level, job.request, job.selection)
            settings = agreement.inherited(job.request, first_level)
            request = replace(job.request, settings=settings, group_contrasts=terms)
            fingerprints = {file.path: fingerprint(file.path) for file in self._files}
            self._check_strangers(fingerprints)
            recipe = self._recipe(request, first_level, group.revision)
            atlas = group_atlas(job, self.cohorts) if group.takes_atlas else None
            recipe = replace(recipe, atlas=atlas.checksum if atlas else None)
            verdict = resume.judge(Stored.find(job.output.root, self.stem, name), recipe)
            if verdict is resume.Verdict.FINISHED and not job.overwrite:
                log.info("%s is finished already.", name)
                return
            self._warn_of_doubts()
            by_path = {file.path: file for file in found}
            with_mesh = partial(with_group_mesh, replace(job, request=request), self._files[0])
            data = GroupData(self.cohorts, request, by_path, self._table, job.memory(None), job.mask, with_mesh, atlas)
            result = group.analyse(data)
        self._borrow_background(result)
        made = Provenance(recipe, list(fingerprints), notes, fingerprints=fingerprints)
        resume.replace_result(job.output, self.stem, self.analysis, result, made)
        log.info("group %s: %s took %.1f s", self.stem, name, time.perf_counter() - start)
