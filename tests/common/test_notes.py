"""Notes reach the user whichever thread gives them."""

import threading
from contextlib import contextmanager

from bidsbayes.common.notes import collect, held_back, log, silenced, warn
from bidsbayes.parallel import each, threads


@contextmanager
def another_thread_within(block):
    """Keep a thread inside a block, and give its number."""
    entered, released = threading.Event(), threading.Event()

    def stay():
        with block():
            entered.set()
            released.wait()

    thread = threading.Thread(target=stay)
    thread.start()
    entered.wait()
    try:
        yield thread.ident
    finally:
        released.set()
        thread.join()


def test_a_held_warning_is_told_although_a_new_thread_has_its_authors_number():
    with collect() as notes:
        with held_back() as records:
            warn("late")
        assert not notes
        with another_thread_within(held_back) as number:
            records[0].thread = number
            log.handle(records[0])
    assert [note.text for note in notes] == ["late"]


def test_silence_in_one_thread_loses_no_warning_of_another():
    with collect() as notes, another_thread_within(silenced):
        warn("heard")
        with silenced():
            warn("unheard")
        warn("heard again")
    assert [note.text for note in notes] == ["heard", "heard again"]


def test_silence_reaches_the_workers_of_its_thread():
    with collect() as notes, threads(2):
        with silenced():
            each(warn, ["a", "b"])
        each(warn, ["c", "d"])
    assert sorted(note.text for note in notes) == ["c", "d"]
