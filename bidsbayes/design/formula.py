"""The group design, from a formula over the participants' covariates. formulaic parses it; nothing is evaluated."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import Array, FloatArray
from bidsbayes.common.errors import DataError, UsageError, listing, suggest
from bidsbayes.design.contrasts import Contrast, check_estimable, independent_rows
from bidsbayes.design.slopes import NO_SLOPE

_CATEGORY = re.compile(r"C\(\s*(?:`([^`]+)`|([\w.]+))\s*\)")


@dataclass(frozen=True)
class Formula:
    terms: tuple[tuple[str, ...], ...] = ()  # each is a product of variables
    categorical: frozenset[str] = frozenset()  # written as C(name)

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(itertools.chain(*self.terms)))

    @classmethod
    def parse(cls, text: str) -> "Formula":
        """Read names joined by ``+``, ``:`` and ``*``, with brackets, backticks and ``C(name)``."""
        import formulaic

        bare = re.sub(r"`[^`]+`", "x", _CATEGORY.sub("x", text)).strip().removeprefix("~")
        remedy = "Use column names with +, : and *, such as 'age + group'; put odd names between backticks."
        if (
            re.search(r"[^\w\s.+:*()]|\*\s*\*|\w\s*\(", bare)
            or len(text) > 1000
            or bare.count("*") > 6
            or bare.count("(") > 8
        ):
            raise UsageError(f"The group formula '{text[:80]}' is not a short, plain formula. {remedy}")
        try:
            terms = [term.factors for term in formulaic.Formula(text)]  # type: ignore[attr-defined]
        except (formulaic.errors.FormulaicError, SyntaxError, ValueError):
            raise UsageError(f"The group formula '{text}' cannot be read. {remedy}") from None
        if not terms or [factor.expr for factor in terms[0]] != ["1"]:
            raise UsageError(f"The group formula '{text}' drops the mean, which is always there. Leave out the 0.")
        names, categorical = {}, set()
        for factor in itertools.chain(*terms[1:]):
            if match := _CATEGORY.fullmatch(factor.expr):
                categorical.add(match[1] or match[2])
            elif factor.eval_method.name != "LOOKUP":
                raise UsageError(f"The group formula holds '{factor.expr}', which is not a column's name. {remedy}")
            names[factor.expr] = match[1] or match[2] if match else factor.expr
        products = (tuple(names[factor.expr] for factor in term) for term in terms[1:])
        return cls(tuple(term for term in products if term != ("mean",)), frozenset(categorical))


@dataclass(frozen=True)
class GroupDesign:
    names: list[str]
    matrix: FloatArray  # (participants, columns)
    terms: dict[str, tuple[FloatArray, str]]  # each map's (rows, columns) weights, and what it means
    aliases: dict[str, FloatArray]  # the (columns,) weights of each name that a contrast may use
    spreads: FloatArray  # (columns,), as in `slopes`

    def weights(self, contrast: Contrast) -> FloatArray:
        for term in contrast.terms:
            if term not in self.aliases:
                raise UsageError(
                    f"The group contrast '{contrast.name}' names '{term}', which the group design lacks. "
                    f"{suggest(term, self.aliases)}"
                )
        asked = (np.sum([weight * self.aliases[term] for term, weight in row.items()], axis=0) for row in contrast.rows)
        if not (rows := independent_rows(asked, 1e-10)):
            raise UsageError(f"The weights of the group contrast '{contrast.name}' cancel. Correct it.")
        return np.array(rows)


def _coding(name: str, values: Array) -> tuple[dict[str, FloatArray], dict[str, FloatArray]]:
    """A variable's columns, and for a category the columns' values at each level."""
    levels = sorted(set(values), key=lambda level: (str(level).casefold(), level))
    if len(levels) < 2:
        raise DataError(f"'{name}' is {levels[0]} for every participant analysed. Leave it out of the group formula.")
    if values.dtype.kind == "f":
        return {name: values - values.mean()}, {}
    codes = (
        np.array([[-0.5], [0.5]])
        if len(levels) == 2
        else np.vstack([np.eye(len(levels) - 1), -np.ones(len(levels) - 1)])
    )
    names = [name] if len(levels) == 2 else [f"{name}[{level}]" for level in levels[:-1]]
    rows = codes[[levels.index(value) for value in values]]
    return dict(zip(names, rows.T, strict=True)), dict(zip(levels, codes, strict=True))


def group_design(formula: Formula, covariates: Mapping[str, Array], count: int) -> GroupDesign:
    """Numbers are centred and categories sum to zero, so that ``mean`` stays the group mean."""
    coded = {name: _coding(name, covariates[name]) for name in formula.variables}
    columns, spans = {"mean": np.ones(count)}, {}
    for term in formula.terms:
        start = len(columns)
        for parts in itertools.product(*(coded[name][0].items() for name in term)):
            columns[":".join(name for name, _ in parts)] = np.prod([values for _, values in parts], axis=0)
            if len(columns) >= count:
                raise DataError(
                    f"{count} participants are too few for a group design of {len(columns)} or more columns. "
                    "Simplify the group formula."
                )
        spans[term] = slice(start, len(columns))
    names, matrix, unit = list(columns), np.column_stack(list(columns.values())), np.eye(len(columns))
    for name, row in zip(names[::-1], unit[::-1], strict=True):
        check_estimable(name, row[None], matrix, names)
    aliases = dict(zip(names, unit, strict=True))
    terms = {"mean": (unit[:1], "the group mean")}
    for term, span in spans.items():
        name, levels = ":".join(term), coded[term[0]][1]
        terms[name] = (unit[span], "the interaction" if len(term) > 1 else _meaning(name, list(levels)))
        for level, code in levels.items() if len(term) == 1 else ():
            spellings = (level, f"{name}[{level}]", f"{name}[T.{level}]", f"{name}.{level}", f"{name}_{level}")
            shared = (
                sum(level in others for _, others in coded.values()) > 1
                or level in formula.variables
                or level == "mean"
            )
            aliases |= dict.fromkeys(spellings[shared:], unit[0] + code @ unit[span])
            if len(levels) > 2:
                terms[f"{name}[{level}]"] = ((code @ unit[span])[None], f"{level} minus the mean")
    spreads = np.full(len(names), NO_SLOPE)
    for term, span in spans.items():
        if numbers := [covariates[name] for name in term if covariates[name].dtype.kind == "f"]:
            spreads[span] = np.prod([values.std(ddof=1) for values in numbers])
    return GroupDesign(names, matrix, terms, aliases, spreads)


def _meaning(name: str, levels: Sequence[str]) -> str:
    if len(levels) == 2:
        return f"{levels[1]} minus {levels[0]}"
    return f"any difference between {listing(levels)}" if levels else f"the slope per unit of {name}"
