"""What there is to do for one run, and how far that is done."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.posterior import has_other_maps
from bidsbayes.common.errors import BidsBayesError
from bidsbayes.common.notes import Note
from bidsbayes.common.sections import OutputSettings
from bidsbayes.design.contrasts import Contrast
from bidsbayes.design.parts import Part
from bidsbayes.inputs.checksums import checksum
from bidsbayes.inputs.run import Run
from bidsbayes.outputs.names import COMBINED_OVER, Stem
from bidsbayes.outputs.recipe import Recipe, digest
from bidsbayes.outputs.stored import Stored
from bidsbayes.planning.plan import Plan
from bidsbayes.planning.regions import atlas_used
from bidsbayes.planning.slices import slice_choices
from bidsbayes.workflow import resume
from bidsbayes.workflow.job import Job


@dataclass
class Work:
    """A run on its way through."""

    run: Run
    stem: Stem
    combination: Stem  # of the result that it is combined into
    task: Stem  # of its task's runs in all sessions
    selected: bool
    analyses: list[Analysis] = field(default_factory=list)  # that apply to it; none if it failed
    plan: Plan | None = None
    asked: list[Contrast] = field(default_factory=list)  # those of this call that it can answer
    contrasts: dict[Analysis, list[Contrast]] = field(default_factory=dict)  # with the earlier ones that stay
    parts: dict[Analysis, list[Part]] = field(default_factory=dict)  # of the contrasts across runs
    notes: list[Note] = field(default_factory=list)

    @cached_property
    def inputs(self) -> str:
        return digest([*map(checksum, self.run.files), *slice_choices(self.run), *self.run.readings])

    def stays_alone(self, job: Job) -> bool:
        return job.request.settings.participant.combine == "none" or self.stem == self.combination

    def is_final(self, job: Job) -> bool:
        """Whether the run's own maps may be the participant's result."""
        model = job.request.model
        kept_apart = model is not None and bool(set(COMBINED_OVER) & set(model.apart))
        return kept_apart or self.stays_alone(job)

    def keeps_only_estimates(self, job: Job) -> bool:
        return job.request.settings.of(OutputSettings).runs == "estimates" and not self.is_final(job)

    def stored(self, job: Job, analysis: Analysis) -> Stored | None:
        return Stored.find(job.output.root, self.stem, analysis.name)

    def recipe(self, job: Job, analysis: Analysis) -> Recipe:
        settings = resume.settings_for(analysis, job.request)
        contrasts = self.contrasts.get(analysis, [])
        parts = self.parts.get(analysis, [])
        held = [*contrasts, *(part.whole for part in parts)]
        if analysis.uses_contrasts and len(held) > len(self.asked):
            settings = settings.updated(replace(settings.options, contrasts=resume.texts_of(held)))
        atlas = atlas_used(self.run, job.request) if analysis.gets_regions(job.request) else None
        revisions = resume.revisions_of(analysis, settings)
        rows = resume.rows_of(contrasts)
        return Recipe(revisions, settings, self.inputs, rows, atlas=atlas, parts=resume.weights_of(parts))

    def verdict(self, job: Job, analysis: Analysis) -> resume.Verdict:
        stored = self.stored(job, analysis)
        if stored is None:  # the inputs need not be read for their checksums
            return resume.Verdict.REDO
        needed = analysis.needed_to_combine
        if needed and not self.keeps_only_estimates(job) and all(map(needed, stored.keys)):
            return resume.Verdict.REDO  # it has kept only its estimates, and now all is asked for
        verdict = resume.judge(stored, self.recipe(job, analysis))
        if verdict is resume.Verdict.FINISHED and has_other_maps(stored.keys, self.is_final(job)):
            return resume.Verdict.RESTATE
        return verdict

    def combinable(self, job: Job, analysis: Analysis) -> Stored | None:
        """Its stored result, if that has this call's model of these inputs, whether or not the run was selected."""
        stored = self.stored(job, analysis)
        if stored is None or resume.contradicts(stored, job.request.contrasts):
            return None
        try:
            return stored if resume.same_fit(stored.recipe, self.recipe(job, analysis)) else None
        except BidsBayesError:
            return None

    def combinations(self, job: Job, analysis: Analysis) -> list[Stem]:
        """The stored results that combine this run with others, or should."""
        root = job.output.root
        stems = {self.stem.combined(), self.stem.combined(across_sessions=True), self.combination, self.task}
        for path in root.glob(str(self.stem.home / "log" / f"*_task-*+*_desc-{analysis.name}_record.json")):
            if (across_tasks := Stored.load(root, path)) and self.stem in across_tasks.runs:
                stems.add(across_tasks.stem)
        return [stem for stem in stems - {self.stem} if (root / stem.record(analysis.name)).exists()]


def describe(job: Job, work: Work) -> str:
    """What --dry-run prints of a run that has analyses."""
    assert work.plan is not None
    run = work.run
    design = work.plan.design

    def state(analysis: Analysis) -> str:
        finished = not job.overwrite and work.verdict(job, analysis) is resume.Verdict.FINISHED
        return f"{analysis.name} (finished)" if finished else analysis.name

    lines = {
        "image": run.image,
        "mask": run.mask_file or "computed from the image",
        "meshes": ", ".join(str(path) for files in run.mesh_files.values() for path in files.layers),
        "events": run.events_file or "none",
        "confounds": ", ".join(map(str, run.confounds_files)) or "none",
        "recordings": ", ".join(str(recording.path) for recording in run.recordings) or "none",
        "timing": f"{run.header.volumes} volumes ({design.keep.sum()} fitted), TR {run.timing.tr:g} s, "
        f"sampled {run.timing.reference:g} s into each",
        "design": f"{len(design.names)} columns: {', '.join(design.names)}",
        "contrasts": ", ".join(f"{contrast.name} = {contrast.text}" for contrast in work.asked) or "none",
        "parts": ", ".join(f"{part.own.text} of {part.own.name}" for own in work.parts.values() for part in own),
        "analyses": ", ".join(map(state, work.analyses)),
    }
    return "\n".join([str(work.stem), *(f"  {name:<12}{value}" for name, value in lines.items() if value)])
