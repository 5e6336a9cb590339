"""Turns the terms of ``--nuisance`` into columns and censored volumes for one run."""

from dataclasses import dataclass, field

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.errors import DataError, MissingInputError, listing, suggest
from bidsbayes.common.notes import note, warn
from bidsbayes.common.settings import Settings
from bidsbayes.design.matrix import Column, family
from bidsbayes.design.nuisance import MOTION_ORDERS, motion_columns
from bidsbayes.inputs.confounds import MOTION, Confounds, modern_name
from bidsbayes.inputs.run import Run
from bidsbayes.planning.physiology import NEEDS, Physiology
from bidsbayes.planning.unvr import check_region

TERMS = ("auto", "none", "motion6", "motion24", *NEEDS, "unvr", "acompcor", "outliers")


@dataclass
class Nuisance:
    keep: BoolArray
    columns: list[Column] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)  # what was built, with `auto` spelled out
    physiology: Physiology | None = None


def steady_volumes(run: Run, settings: Settings) -> BoolArray:
    """The volumes after the dummy scans."""
    count = settings.design.dummy_scans
    if count == "auto":
        return ~run.confounds.non_steady() if run.confounds else np.ones(run.header.volumes, bool)
    return np.arange(run.header.volumes) >= count


def _confounds_for(run: Run, term: str) -> Confounds:
    if run.confounds is None:
        raise MissingInputError(
            f"--nuisance {term} needs a desc-confounds_timeseries.tsv beside {run.image}, and there is none. "
            f"Leave the term out, or choose from: {listing(TERMS, 20)}."
        )
    return run.confounds


def _lacking(confounds: Confounds, term: str, what: str) -> DataError:
    return DataError(f"{confounds.table.path} has no {what}, which --nuisance {term} needs. Leave the term out.")


def _from_confounds(run: Run, term: str, settings: Settings, built: Nuisance) -> None:
    confounds = _confounds_for(run, term)
    if term in ("motion6", "motion24"):
        if (motion := confounds.motion()) is None:
            raise _lacking(confounds, term, f"columns {listing(MOTION)}")
        built.columns += family("motion", motion_columns(motion, int(term.removeprefix("motion"))), MOTION_ORDERS)
        return
    if term == "outliers":
        if (displacement := confounds.displacement()) is None:
            raise _lacking(confounds, term, "framewise_displacement and no motion columns")
        built.keep = built.keep & (displacement <= settings.design.fd_threshold)
        return
    if term == "acompcor":
        names = confounds.acompcor()[: settings.design.acompcor]
        if not names:
            raise _lacking(confounds, term, "a_comp_cor columns")
        if len(names) < settings.design.acompcor:
            note(f"There are only {len(names)} aCompCor components; all are used.")
    elif not (names := confounds.matching(term)):
        if any(mark in term for mark in "*?[") and modern_name(term).startswith(("motion_outlier", "non_steady")):
            return  # fMRIPrep writes these columns only for runs that have such volumes
        nearest = suggest(term, [*TERMS, *confounds.table.columns])
        raise DataError(f"{confounds.table.path} has no column '{term}' for --nuisance. {nearest}")
    for name in names:
        values = confounds.column(name)
        if np.count_nonzero(values) == 1:  # a spike censors its volume
            built.keep = built.keep & (values == 0)
        else:
            built.columns.append(Column(name, "motion" if modern_name(name) in MOTION else "confound", values, order=6))


def _add_automatic(run: Run, settings: Settings, built: Nuisance, times: FloatArray, other_columns: int) -> None:
    """Motion and RETROICOR, as far as the run has them and the design stays within a third of the volumes."""
    room = built.keep.sum() / 3 - other_columns - len(built.columns)
    physiology = built.physiology if "retroicor" not in built.terms else None
    orders = physiology.orders if physiology else {}
    if not {"motion6", "motion24"} & set(built.terms):
        if run.confounds and run.confounds.motion() is not None:
            count = 24 if room >= 24 + 2 * sum(orders.values()) else 6
            if count == 6:
                note("motion24 would take the design past a third of the volumes, so motion6 is used.")
            _from_confounds(run, f"motion{count}", settings, built)
            built.terms.append(f"motion{count}")
            room -= count
        else:
            partial = run.confounds and set(MOTION) & set(run.confounds.names)
            (warn if partial else note)(
                "There are no motion parameters for all six directions, so motion is not modelled."
            )
    if physiology is None:
        return
    for fault in dict.fromkeys(map(str, physiology.faults.values())):
        warn(f"A recording is not used. {fault}")
    while 2 * sum(orders.values()) > room and max(orders.values(), default=0) > 1:
        orders[max(orders, key=orders.__getitem__)] -= 1
    if orders != physiology.orders:
        lowered = listing(f"{kind} {order}" for kind, order in orders.items())
        note(f"RETROICOR's orders are lowered to keep the design within a third of the volumes: {lowered}.")
    if any(orders.values()):
        built.columns += physiology.retroicor(times, orders)
        built.terms.append("retroicor")


def build_nuisance(run: Run, settings: Settings, times: FloatArray, other_columns: int) -> Nuisance:
    """`times` are those at which the task columns are sampled."""
    terms = settings.options.nuisance
    built = Nuisance(steady_volumes(run, settings))
    if {"auto", *NEEDS} & set(terms):
        built.physiology = Physiology.read(run, settings.physio)
    built.terms = [term for term in dict.fromkeys(terms) if term not in ("auto", "none")]
    for term in built.terms:
        if term in NEEDS and built.physiology:
            built.columns += built.physiology.columns(term, times)
        elif term == "unvr":
            check_region(run, settings.unvr)
        else:
            _from_confounds(run, term, settings, built)
    if "auto" in terms:
        _add_automatic(run, settings, built, times, other_columns)
    return built
