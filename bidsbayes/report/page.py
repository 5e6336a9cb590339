"""Puts the sections of all stored results together as one self-contained page."""

import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import matplotlib
from jinja2 import Environment, PackageLoader, StrictUndefined

from bidsbayes import __version__
from bidsbayes.outputs.names import Stem
from bidsbayes.outputs.stored import Stored, stored_results
from bidsbayes.report import design, physiology, timing
from bidsbayes.report.blocks import plural
from bidsbayes.report.figures import STYLE
from bidsbayes.report.references import REFERENCES
from bidsbayes.report.sections import decomposition

_ORDER = ("glm", "nulls", "evidence", "diagnostics", "hrf", "phase", *decomposition.METHODS)
_WORDS = {"ses": "session", "acq": "acquisition", "dir": "direction", "rec": "reconstruction", "res": "resolution"}


def _section(stored: Stored) -> ModuleType:
    if stored.analysis in decomposition.METHODS:
        return decomposition
    return importlib.import_module(
        f"bidsbayes.report.sections.{'' if stored.stem.get('sub') else 'group_'}{stored.analysis}"
    )


def _describe(stem: Stem) -> str:
    text = ", ".join(f"{_WORDS.get(key, key)} {value}" for key, value in stem.without("sub").pairs)
    return text[:1].upper() + text[1:]


def _remarks(results: Sequence[Stored], warning: bool) -> list[tuple[str, str]]:
    """Each distinct note once, with where it applies."""
    places: dict[str, dict[Stem, None]] = {}
    for stored in results:
        for entry in stored.notes:
            if entry.warning == warning:
                places.setdefault(entry.text, {})[stored.stem] = None
    runs = {stored.stem for stored in results if stored.is_run}
    everywhere = "All runs" if len(runs) > 1 else ""
    return [
        (
            everywhere if runs <= set(stems) else "; ".join(_describe(stem.without("space", "res")) for stem in stems),
            text,
        )
        for text, stems in places.items()
    ]


def _first_level(stored: Stored) -> list[str]:
    """For the group, how the first participant's first run was analysed; all share their settings."""
    if stored.stem.get("sub") or "design.hrf" not in stored.settings:
        return []
    own = stored_results(stored.root, stored.facts["cohorts"][0]["subjects"][0])
    same = (
        run
        for run in own
        if run.is_run and run.analysis == stored.analysis and set(stored.stem.pairs) <= set(run.stem.pairs)
    )
    run = next(same, None)
    return [design.preparation(run), design.task_model(run), design.noise_model(run)] if run else []


def _methods(results: Sequence[Stored]) -> list[tuple[str, str]]:
    """A paragraph for each way in which runs were analysed, with the runs that it describes if there are several."""
    paragraphs: dict[str, list[str]] = {}
    for stem in dict.fromkeys(stored.stem for stored in results if stored.is_run or not stored.stem.get("sub")):
        own = [stored for stored in results if stored.stem == stem or stem in stored.runs]
        sentences = [f"Data were analysed with bidsbayes {own[0].record['Version']}."]
        for stored in sorted(own, key=lambda stored: (_ORDER.index(stored.analysis), not stored.is_run)):
            sentences += [design.preparation(stored)] if stored.is_run else _first_level(stored)
            sentences += _section(stored).methods(stored)
        paragraphs.setdefault(" ".join(filter(None, dict.fromkeys(sentences))), []).append(_describe(stem))
    return [("; ".join(where) if len(paragraphs) > 1 else "", text) for text, where in paragraphs.items()]


def _part(stored: Stored, blocks: Sequence[Any]) -> dict[str, Any]:
    where = _describe(stored.stem) + (f", {plural(len(stored.runs), 'run')} combined" if len(stored.runs) > 1 else "")
    if stored.analysis == "glm" and stored.settings.get("group.paired"):
        where += ", session {} minus {}".format(*stored.settings.group.paired)
    title = decomposition.METHODS[stored.analysis][0] if _section(stored) is decomposition else _section(stored).TITLE
    return {
        "title": title,
        "where": where,
        "blocks": blocks,
        "id": stored.stem.prefix(stored.analysis),
    }


def render(results: Sequence[Stored], failures: Sequence[str] = ()) -> str:
    """The report of one participant's results, or the group's."""
    results = sorted(
        (stored for stored in results if stored.analysis in _ORDER),
        key=lambda stored: (
            _ORDER.index(stored.analysis),
            [(key, value.zfill(12)) for key, value in stored.stem.pairs],
        ),
    )
    combined = {(run, stored.analysis) for stored in results for run in stored.runs}
    final = [stored for stored in results if (stored.stem, stored.analysis) not in combined]
    checks: dict[Stem, list[dict[str, Any]]] = {}
    timings = timing.timing_checks(results)
    mistimed = [(_describe(task), check.warning) for task, check in timings.items() if check.mistimed]
    with matplotlib.rc_context(STYLE):
        timing_pictures = [(_describe(task), timing.picture(check)) for task, check in timings.items()]
        parts = [_part(s, _section(s).results(s)) | {"headlines": _section(s).headlines(s)} for s in final]
        for stored in results:
            first = stored.is_run and stored.stem not in checks  # a run's analyses share its design and recordings
            shared = [design.picture(stored), *physiology.recordings(stored)] if first else []
            if blocks := shared + _section(stored).checks(stored):
                checks.setdefault(stored.stem, []).append(_part(stored, blocks))
    methods = _methods(results)
    subject = results[0].stem.get("sub")
    environment = Environment(loader=PackageLoader("bidsbayes.report"), autoescape=True, undefined=StrictUndefined)
    return environment.get_template("report.html").render(
        title=f"sub-{subject}" if subject else "Group",
        version=__version__,
        failures=failures,
        warnings=mistimed + _remarks(results, warning=True),
        timings=timing_pictures,
        notes=_remarks(results, warning=False),
        parts=parts,
        checks=[(_describe(stem), found) for stem, found in checks.items()],
        methods=methods,
        references=[full for words, full in REFERENCES.items() if any(words in text for _, text in methods)],
    )
