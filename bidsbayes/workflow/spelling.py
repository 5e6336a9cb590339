"""Refuses a contrast or a period whose names no run of the dataset has, which is usually a slip of the pen."""

import itertools
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

from bidsbayes.common.errors import BidsBayesError, UsageError, listing, suggest
from bidsbayes.common.notes import silenced
from bidsbayes.inputs.run import Run
from bidsbayes.planning.plan import Plan, conditions_of
from bidsbayes.workflow.job import Job


@dataclass(frozen=True)
class _Need:
    """Names that some one run must have."""

    names: frozenset[str]
    source: str  # who asks for them, for the message
    takes_columns: bool  # beside conditions


class NameCheck:
    """One serves all participants of a job, so that names that were found once are not sought again."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._known: list[str] = []
        periods = job.request.settings.design.periods
        self._needs = [_Need(frozenset([name]), "design.periods", takes_columns=False) for name in periods]
        if any(analysis.uses_contrasts for analysis in job.analyses):
            for contrast in job.request.contrasts:
                source = f"The contrast '{contrast.name}'"
                self._needs.append(_Need(frozenset(contrast.terms), source, takes_columns=True))

    def _offer(self, conditions: Collection[str], columns: Collection[str]) -> None:
        def is_met(need: _Need) -> bool:
            return need.names <= ({*conditions, *columns} if need.takes_columns else set(conditions))

        self._known += [*conditions, *columns]
        self._needs = [need for need in self._needs if not is_met(need)]

    def _conditions_of_runs(self, subject: str) -> Iterator[Collection[str]]:
        """Those of each run that can be read, the subject's first."""
        job = self._job
        for other in dict.fromkeys([subject, *job.dataset.participants()]):
            with suppress(BidsBayesError):
                for run in itertools.chain(*job.dataset.runs(other, job.selection)):
                    with suppress(BidsBayesError):
                        yield conditions_of(run, job.request)

    def verify(self, subject: str, plans: Mapping[Run, Plan]) -> None:
        """Other runs are searched only if these lack a name."""
        designs = [plan.design for plan in plans.values()]
        for design in designs:
            self._offer(design.conditions, design.names)
        if not self._needs:
            return
        nuisance = {column.name for design in designs for column in design.columns if not column.condition}
        with silenced():
            for conditions in self._conditions_of_runs(subject):
                self._offer(conditions, nuisance)
                if not self._needs:
                    return
        raise self._refusal(self._needs[0], next(iter(plans)))

    def _refusal(self, need: _Need, run: Run) -> UsageError:
        events = run.events_file or run.image
        unknown = need.names - set(self._known)
        if len(need.names) > 1 and not unknown:
            return UsageError(
                f"{need.source} needs {listing(sorted(need.names))} in one run, and neither {events} nor any other "
                "has them all. Make a contrast of each."
            )
        name = min(unknown or need.names)
        return UsageError(
            f"{need.source} names '{name}', which is no condition of {events} or any other run. "
            f"{suggest(name, self._known)}"
        )
