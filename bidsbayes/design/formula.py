"""The group design, from a formula over the participants' covariates. formulaic parses it; nothing is evaluated."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidsbayes.common.arrays import Array, FloatArray
from bidsbayes.common.errors import DataError, UsageError, listing, suggest
from bidsbayes.design.contrasts import Contrast, check_estimable, independent_rows
from bidsbayes.design.slopes import NO_SLOPE

_CATEGORY = re.compile(r"C\(\s*(?:`([^`]+)`|([\w.]+))\s*\)")
_NOT_PLAIN = re.compile(r"[^\w\s.+:*()]|\*\s*\*|\w\s*\(")  # another operator, a power or a call
_REMEDY = "Use column names with +, : and *, such as 'age + group'; put odd names between backticks."

Term = tuple[str, ...]  # a product of variables


@dataclass(frozen=True)
class Formula:
    terms: tuple[Term, ...] = ()
    categorical: frozenset[str] = frozenset()  # written as C(name)

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(itertools.chain(*self.terms)))

    @classmethod
    def parse(cls, text: str) -> "Formula":
        """Read names joined by ``+``, ``:`` and ``*``, with brackets, backticks and ``C(name)``."""
        _check_plain(text)
        _refuse_squares(text)
        terms: list[Term] = []
        categorical = set()
        for factors in _factors_beyond_the_mean(text):
            names = []
            for factor in factors:
                if match := _CATEGORY.fullmatch(factor.expr):
                    name = match[1] or match[2]
                    categorical.add(name)
                elif factor.eval_method.name == "LOOKUP":
                    name = factor.expr
                else:
                    raise UsageError(
                        f"The group formula holds '{factor.expr}', which is not a column's name. {_REMEDY}"
                    )
                names.append(name)
            term = tuple(names)
            if term != ("mean",) and term not in terms:  # to formulaic, x and C(x) are two terms
                terms.append(term)
        return cls(tuple(terms), frozenset(categorical))


def _check_plain(text: str) -> None:
    """Refuse what formulaic would evaluate, and what would expand into very many terms."""
    bare = _CATEGORY.sub("x", text)
    bare = re.sub(r"`[^`]+`", "x", bare).strip().removeprefix("~")
    too_large = len(text) > 1000 or bare.count("*") > 6 or bare.count("(") > 8
    if too_large or _NOT_PLAIN.search(bare):
        raise UsageError(f"The group formula '{text[:80]}' is not a short, plain formula. {_REMEDY}")


def _refuse_squares(text: str) -> None:
    """formulaic would read a name times itself as the name, without a word."""
    names = re.findall(r"`[^`]+`|[\w.]+|[+()]", _CATEGORY.sub("+", text))
    for _, product in itertools.groupby(names, lambda name: name in "+()"):
        factors = [name.strip("`") for name in product if name not in "+()"]
        if repeated := [name for name in factors if factors.count(name) > 1]:
            raise UsageError(
                f"The group formula multiplies '{repeated[0]}' by itself, which a formula cannot do. Add the square to "
                "participants.tsv as a column of its own."
            )


def _factors_beyond_the_mean(text: str) -> list[Any]:
    """formulaic's factors of each term."""
    import formulaic

    try:
        terms = [term.factors for term in formulaic.Formula(text)]  # type: ignore[attr-defined]
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError):
        raise UsageError(f"The group formula '{text}' cannot be read. {_REMEDY}") from None
    if not terms or [factor.expr for factor in terms[0]] != ["1"]:
        raise UsageError(f"The group formula '{text}' drops the mean, which is always there. Leave out the 0.")
    return terms[1:]


@dataclass(frozen=True)
class GroupDesign:
    names: list[str]
    matrix: FloatArray  # (participants, columns)
    terms: dict[str, tuple[FloatArray, str]]  # each map's (rows, columns) weights, and what it means
    aliases: dict[str, FloatArray]  # the (columns,) weights of each name that a contrast may use
    spreads: FloatArray  # (columns,), as in `slopes`

    def weights(self, contrast: Contrast) -> FloatArray:
        """(rows, columns) weights, without the rows that follow from earlier ones."""
        for term in contrast.terms:
            if term not in self.aliases:
                raise UsageError(
                    f"The group contrast '{contrast.name}' names '{term}', which the group design lacks. "
                    f"{suggest(term, self.aliases)}"
                )
        rows = independent_rows(map(self._row, contrast.rows), tolerance=1e-10)
        if not rows:
            raise UsageError(f"The weights of the group contrast '{contrast.name}' cancel. Correct it.")
        return np.array(rows)

    def _row(self, weights: Mapping[str, float]) -> FloatArray:
        return np.sum([weight * self.aliases[term] for term, weight in weights.items()], axis=0)


@dataclass(frozen=True)
class _Coding:
    """A variable as columns of the design."""

    columns: dict[str, FloatArray]  # each is (participants,)
    levels: dict[str, FloatArray]  # for a category, the columns' values at each level
    spread: float | None = None  # for a number, its sd


def _coding(name: str, values: Array) -> _Coding:
    levels = sorted(set(values), key=lambda level: (str(level).casefold(), level))
    if len(levels) < 2:
        raise DataError(f"'{name}' is {levels[0]} for every participant analysed. Leave it out of the group formula.")
    if values.dtype.kind == "f":
        return _Coding(columns={name: values - values.mean()}, levels={}, spread=values.std(ddof=1))
    if len(levels) == 2:
        names = [name]
        codes = np.array([[-0.5], [0.5]])
    else:
        names = [f"{name}[{level}]" for level in levels[:-1]]
        codes = np.vstack([np.eye(len(names)), -np.ones(len(names))])
    rows = codes[[levels.index(value) for value in values]]
    return _Coding(columns=dict(zip(names, rows.T, strict=True)), levels=dict(zip(levels, codes, strict=True)))


def _columns(
    formula: Formula, codings: Mapping[str, _Coding], count: int
) -> tuple[dict[str, FloatArray], dict[Term, slice]]:
    """The design's columns by name, and which of them belong to each term."""
    columns = {"mean": np.ones(count)}
    spans = {}
    for term in formula.terms:
        start = len(columns)
        for names in itertools.product(*(codings[variable].columns for variable in term)):
            factors = [codings[variable].columns[name] for variable, name in zip(term, names, strict=True)]
            columns[":".join(names)] = np.prod(factors, axis=0)
            if len(columns) >= count:
                raise DataError(
                    f"{count} participants are too few for a group design of {len(columns)} or more columns. "
                    "Simplify the group formula."
                )
        spans[term] = slice(start, len(columns))
    return columns, spans


def _meaning(term: Term, codings: Mapping[str, _Coding]) -> str:
    if len(term) > 1:
        return "the interaction"
    (variable,) = term
    levels = list(codings[variable].levels)
    if not levels:
        return f"the slope per unit of {variable}"
    if len(levels) == 2:
        return f"{levels[1]} minus {levels[0]}"
    return f"any difference between {listing(levels)}"


def _spellings(variable: str, level: str, codings: Mapping[str, _Coding]) -> list[str]:
    """The names by which a contrast may refer to a level. It may stand alone if nothing else has its name."""
    qualified = [f"{variable}[{level}]", f"{variable}[T.{level}]", f"{variable}.{level}", f"{variable}_{level}"]
    owners = sum(level in coding.levels for coding in codings.values())
    if owners > 1 or level in codings or level == "mean":
        return qualified
    return [level, *qualified]


def _spread(term: Term, codings: Mapping[str, _Coding]) -> float:
    spreads = [codings[variable].spread for variable in term]
    of_numbers = [spread for spread in spreads if spread is not None]
    return float(np.prod(of_numbers)) if of_numbers else NO_SLOPE


def group_design(formula: Formula, covariates: Mapping[str, Array], count: int) -> GroupDesign:
    """The design of `count` participants, from each variable's (participants,) floats or texts.

    Numbers are centred and categories sum to zero, so that ``mean`` stays the group mean.
    """
    codings = {name: _coding(name, covariates[name]) for name in formula.variables}
    columns, spans = _columns(formula, codings, count)
    names = list(columns)
    matrix = np.column_stack(list(columns.values()))
    unit = np.eye(len(names))
    aliases = dict(zip(names, unit, strict=True))
    for name in reversed(names):  # of collinear columns, the one added last is blamed
        check_estimable(name, aliases[name][None], matrix, names)

    mean = unit[0]
    terms = {"mean": (mean[None], "the group mean")}
    spreads = np.full(len(names), NO_SLOPE)
    for term, span in spans.items():
        name = ":".join(term)
        terms[name] = (unit[span], _meaning(term, codings))
        spreads[span] = _spread(term, codings)
        if len(term) > 1:
            continue
        levels = codings[name].levels
        for level, code in levels.items():
            departure = code @ unit[span]
            aliases |= dict.fromkeys(_spellings(name, level, codings), mean + departure)
            if len(levels) > 2:
                terms[f"{name}[{level}]"] = (departure[None], f"{level} minus the mean")
    return GroupDesign(names, matrix, terms, aliases, spreads)
