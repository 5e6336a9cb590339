"""Reads the next run's image while one is fitted. Inflating a file keeps only one core busy."""

import logging
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial

import numpy as np

from bidsbayes.common.errors import BidsBayesError
from bidsbayes.common.notes import held_back, log
from bidsbayes.inputs.bold import Bold, read_bold
from bidsbayes.parallel import background, thread_count
from bidsbayes.workflow.job import Job
from bidsbayes.workflow.resume import Verdict
from bidsbayes.workflow.worklist import Work

_Read = tuple[Bold, list[logging.LogRecord]]


def _read(job: Job, work: Work) -> _Read:
    assert work.plan is not None
    need_baseline = job.request.settings.in_percent
    allocate = partial(np.empty, dtype=np.float32)
    with held_back() as records:
        return read_bold(work.run, work.plan.design.keep, need_baseline=need_baseline, allocate=allocate), records


class ReadAhead:
    """Holds at most one run beside the one that is fitted."""

    def __init__(self, job: Job, works: Sequence[Work]) -> None:
        self._job = job
        self._works = list(works)
        self._started: tuple[Work, Future[_Read]] | None = None

    @property
    def is_ahead(self) -> bool:
        """Whether another run follows, with a thread and memory to spare."""
        return self._started is not None

    def _will_be_fitted(self, work: Work) -> bool:
        with suppress(BidsBayesError):  # which is told when its turn comes
            return self._job.overwrite or any(work.verdict(self._job, own) is Verdict.REDO for own in work.analyses)
        return False

    def _has_room(self, current: Work, held: int, following: Work) -> bool:
        """The following run's mask is not known yet, so all of its space is counted."""
        in_use = held * (1 + max(analysis.copies for analysis in current.analyses))
        most = 4 * following.run.header.volumes * following.run.space.capacity
        needed = max(in_use + most, most * (1 + max(analysis.copies for analysis in following.analyses)))
        return needed <= self._job.memory(None).spare_mb * 2**20

    def start_after(self, current: Work, held: int) -> None:
        """Start on the next run that needs its image, if a thread and memory can be spared beside `held` bytes."""
        if thread_count() < 2:
            return
        position = next(index for index, work in enumerate(self._works) if work is current)
        following = next(filter(self._will_be_fitted, self._works[position + 1 :]), None)
        if following and self._has_room(current, held, following):
            with suppress(BidsBayesError):
                log.debug("Inputs of the next run: %s", following.inputs)  # taken before its image is read
                self._started = following, background(partial(_read, self._job, following))

    def take(self, work: Work) -> Bold | None:
        """A run's image if it was read ahead, with what reading it had to say."""
        started, self._started = self._started, None
        if started is None or started[0] is not work:
            return None
        bold, records = started[1].result()
        for record in records:
            log.handle(record)
        return bold
