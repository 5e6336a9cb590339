"""A Stats Model's nodes as the same columns, designs and contrasts that the options make."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.errors import DataError, listing, suggest
from bidsbayes.common.notes import note, warn
from bidsbayes.common.settings import Settings
from bidsbayes.design.contrasts import Contrast, check_estimable
from bidsbayes.design.formula import GroupDesign
from bidsbayes.design.matrix import Column, check_width, task_columns
from bidsbayes.design.response import basis_columns
from bidsbayes.design.slopes import covariate_spread
from bidsbayes.inputs.confounds import MOTION, modern_name
from bidsbayes.inputs.participants import column_names, read_covariates
from bidsbayes.inputs.run import Run
from bidsbayes.planning.nuisance import drift_columns
from bidsbayes.statsmodel.reading import INTERCEPT, Node
from bidsbayes.statsmodel.transforms import Variables, as_list, column_values, matching, response_model


@dataclass
class ModelColumns:
    keep: BoolArray
    columns: list[Column] = field(default_factory=list)
    conditions: dict[str, FloatArray] = field(default_factory=dict)


def contrasts_in(node: Node, names: Sequence[str], intercept: str) -> list[Contrast]:
    """A node's own contrasts, and its dummies among a design's names, in which the intercept has another name."""
    own = {INTERCEPT if name == intercept else name: name for name in names}
    dummies = {name: ({name: 1.0},) for pattern in node.dummies for name in matching(pattern, own)}
    rename = {INTERCEPT: intercept}
    return [
        Contrast(name, tuple({rename.get(k, k): w for k, w in row.items()} for row in rows))
        for name, rows in (dummies | dict(node.contrasts)).items()
    ]


def _mentioned(node: Node) -> list[str]:
    keys = ("Input", "By", "Target", "Other", "Groupby")
    return [str(name) for step in node.instructions for key in keys for name in as_list(step.get(key))]


def _inputs(step: Mapping[str, Any], variables: Variables) -> list[str]:
    """The variables that a step names. A level of a factor may be missing from a run; anything else is an error."""
    found = []
    for pattern in as_list(step["Input"]):
        found += (names := matching(pattern, variables.all))
        if not names and "." not in pattern:
            raise DataError(
                f"the transformation {step['Name']} names '{pattern}', which is no variable. "
                f"{suggest(pattern, variables.all)}"
            )
    return list(dict.fromkeys(found))


def _transformed(run: Run, node: Node, delay: float) -> tuple[Variables, dict[str, Any]]:
    """The run's variables, and for each one that was convolved and then left alone, its events and response."""
    timing, events, confounds, convolved = run.timing, run.events, run.confounds, dict[str, Any]()
    variables, wanted = Variables(len(timing.times), timing.tr), _mentioned(node)
    if confounds:
        for name in itertools.chain(*map(confounds.matching, wanted)):
            variables.add_series(name, confounds.column(name))
    if events:
        for pattern in (*wanted, *node.x):
            for name in matching(pattern, events.table.columns) or [pattern]:
                if events.table.find(name) and name.lower() not in ("onset", "duration"):
                    variables.add_events(
                        name, events.onsets + delay, events.durations, column_values(events.table, name)[events.rows]
                    )
    for step in node.instructions:
        inputs = _inputs(step, variables)
        if step["Name"] == "Convolve":
            outputs, (model, delays) = as_list(step.get("Output")) or inputs, response_model(step)
            check_width(len(inputs))
            if len(outputs) != len(inputs) or set(inputs) & set(convolved):
                raise DataError(
                    f"Convolve of {listing(inputs)} needs one Output for each, and none that is convolved "
                    "already. Correct the model."
                )
            for name, output in zip(inputs, outputs, strict=True):
                convolved[output] = (variables.events(name), model, delays)
                variables.add_series(
                    output, next(iter(basis_columns(convolved[output][0], timing.times, model, tr=timing.tr).values()))
                )
                convolved[output] += (variables.values(output).copy(),)
        elif inputs and all("." not in target or target in variables.all for target in as_list(step.get("Target"))):
            variables.apply(step, inputs)
            for name in inputs if step["Name"] in ("Copy", "Rename") else ():
                renamed = as_list(step.get("Output"))[inputs.index(name) : inputs.index(name) + 1]
                convolved |= dict.fromkeys(renamed, convolved[name]) if name in convolved else {}
    return variables, convolved


def _nuisance_column(name: str, values: FloatArray) -> Column:
    modern = modern_name(name)
    if modern.startswith(MOTION):
        return Column(name, "motion", values, order=6 if modern in MOTION else 24 if "power" in modern else 12)
    if number := re.fullmatch(r"cosine_(\d+)", modern):
        return Column(name, "drift", values, order=int(number[1]) + 1)
    return Column(name, "confound", values)


def run_columns(run: Run, node: Node, times: FloatArray, settings: Settings) -> ModelColumns:
    """The columns of X, which is the whole design."""
    variables, convolved = _transformed(run, node, settings.design.delay)
    timing, dummies = run.timing, settings.design.dummy_scans
    built, done = ModelColumns(np.arange(len(timing.times)) >= (0 if dummies == "auto" else dummies)), set[str]()

    def add(name: str) -> None:
        if name in convolved and np.array_equal(convolved[name][3], variables.values(name)):
            events, model, delays, _ = convolved[name]
            length = timing.tr * (max(delays) + 1) if delays else settings.design.fir_length
            columns = task_columns({name: events}, times, model, tr=timing.tr, fir_length=length)
            built.columns += [columns[delay] for delay in sorted(set(delays))] if delays else columns
            built.conditions[name] = events
        elif name in convolved and convolved[name][1] not in ("spm", "glover"):
            raise DataError(f"'{name}' is transformed after a Convolve that gives several columns. Put Convolve last.")
        elif name in variables.all and (
            variables.is_events(name) or name in convolved or len(variables.values(name)) != len(timing.times)
        ):
            events, values = variables.events(name), np.zeros(len(timing.times))
            if name not in convolved:
                warn(f"'{name}' is in X but was not convolved, so its events are sampled as they are.")
            for onset, duration, amplitude in events:
                values += amplitude * ((timing.times >= onset) & (timing.times < onset + (duration or timing.tr)))
            built.columns.append(Column(name, "task", values, name, weighed=True))
            built.conditions[name] = convolved[name][0] if name in convolved else events
        else:
            values = variables.numbers(name) if name in variables.all else run.confounds.column(name)  # type: ignore[union-attr]
            if np.count_nonzero(values) == 1:
                built.keep &= values == 0
            else:
                built.columns.append(_nuisance_column(name, np.nan_to_num(values)))

    for pattern in dict.fromkeys(node.x):
        names = matching(pattern, variables.all)
        if run.confounds and not (names and pattern in variables.all):
            names += [name for name in run.confounds.matching(pattern) if name not in names]
        if pattern == INTERCEPT:
            built.columns.append(Column("constant", "constant", np.ones(len(timing.times))))
        elif not names and pattern in ("cosine*", "cosine_*"):
            built.columns += drift_columns(timing.starts, timing.tr, settings.design)
        elif not names and re.search(r"[*?\[.]", pattern):
            (note if re.search(r"outlier|non_steady|\.", pattern) else warn)(
                f"X names '{pattern}', which matches nothing in this run."
            )
        elif not names:
            raise DataError(
                f"X names '{pattern}', which is no column of the events or the confounds. "
                f"{suggest(pattern, [*variables.all, *(run.confounds.names if run.confounds else ())])}"
            )
        for name in itertools.filterfalse(done.__contains__, names):
            done.add(name)
            add(name)
    if node.high_pass:
        built.columns += drift_columns(run, {"design.drift": "cosine", "design.high_pass": 1 / node.high_pass})
    return built


def dataset_variables(node: Node, table: Path) -> list[str]:
    """The columns of ``participants.tsv`` that a Dataset node draws on."""
    patterns = [pattern for pattern in (*_mentioned(node), *node.x) if pattern != INTERCEPT]
    columns = column_names(table) if patterns else []
    return list(
        dict.fromkeys(name for p in patterns for name in matching(p, columns) or matching(p.partition(".")[0], columns))
    )


def dataset_design(node: Node, table: Path, subjects: Sequence[str]) -> GroupDesign:
    """X as it is written, uncentred, for participants who have all of `dataset_variables`."""
    variables, columns = Variables(), dict[str, FloatArray]()
    if names := dataset_variables(node, table):
        for name, values in read_covariates(table, names, (), subjects)[0].items():
            variables.add_covariate(name, values)
    for step in node.instructions:
        variables.apply(step, _inputs(step, variables))
    for pattern in node.x:
        if pattern == INTERCEPT:
            columns[INTERCEPT] = np.ones(len(subjects))
        elif not (found := matching(pattern, variables.all)):
            raise DataError(
                f"the X of '{node.name}' names '{pattern}', which is no variable. "
                f"{suggest(pattern, [*variables.all, *column_names(table)])}"
            )
        else:
            columns |= {name: variables.numbers(name) for name in found}
    if len(columns) >= len(subjects) or any(
        len(values) != len(subjects) or not np.isfinite(values).all() for values in columns.values()
    ):
        raise DataError(
            f"the X of '{node.name}' needs a value for each participant, and more participants than "
            "columns. Simplify it."
        )
    centred = all(abs(values.mean()) <= 1e-8 * values.std() for name, values in columns.items() if name != INTERCEPT)
    intercept = "mean" if centred else INTERCEPT
    names, matrix = (
        [intercept if name == INTERCEPT else name for name in columns],
        np.column_stack(list(columns.values())),
    )
    spreads = np.array([covariate_spread(values) for values in columns.values()])
    design = GroupDesign(names, matrix, {}, dict(zip(names, np.eye(len(names)), strict=True)), spreads)
    for name in names:
        check_estimable(name, design.aliases[name][None], matrix, names)
    for contrast in contrasts_in(node, names, intercept):
        design.terms[intercept if contrast.name == INTERCEPT else contrast.name] = (
            design.weights(contrast),
            contrast.text,
        )
    return design
