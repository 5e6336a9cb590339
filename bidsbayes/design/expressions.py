"""A parser for linear expressions such as ``(a + b)/2 - c``. Nothing is ever evaluated as code."""

import re
import unicodedata
from collections import deque
from typing import NamedTuple

from bidsbayes.common.errors import UsageError

MAX_DEPTH = 50
MAX_LENGTH = 20_000
Linear = dict[str | None, float]  # weights by name; the constant term is under None

_TOKEN = re.compile(
    r"""\s*(?:
        `(?P<quoted>[^`]+)`
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)(?![\w.])
      | (?P<name>\w[\w.]*(?:\[[^\]]*\])?(?::\w[\w.]*(?:\[[^\]]*\])?)*)
      | (?P<symbol>[-+*/();])
    )""",
    re.VERBOSE,
)


class _Token(NamedTuple):
    kind: str  # the name of a group in `_TOKEN`
    text: str


def _tokens(text: str) -> deque[_Token]:
    tokens: deque[_Token] = deque()
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None or match.lastgroup is None:
            raise UsageError(f"cannot read '{text[position:].strip()[:20]}'. Put odd names between backticks.")
        tokens.append(_Token(match.lastgroup, match[match.lastgroup]))
        position = match.end()
    return tokens


def _is_number(value: Linear) -> bool:
    return set(value) == {None}


def _as_number(value: Linear) -> float:
    if not _is_number(value):
        raise UsageError("a name can only be multiplied or divided by a number.")
    return value[None]


def _signed(sign: str, value: Linear) -> Linear:
    if sign == "+":
        return value
    return {name: -weight for name, weight in value.items()}


def _multiplied(left: Linear, right: Linear) -> Linear:
    if _is_number(left):
        left, right = right, left
    factor = _as_number(right)
    return {name: weight * factor for name, weight in left.items()}


def _divided(left: Linear, right: Linear) -> Linear:
    divisor = _as_number(right)
    if divisor == 0:
        raise UsageError("it divides by zero.")
    return {name: weight / divisor for name, weight in left.items()}


class _Parser:
    """Recursive descent: a sum is of products, a product of factors, and a factor may be a sum in brackets."""

    def __init__(self, text: str) -> None:
        self.tokens = _tokens(text)

    def take(self, symbols: str) -> str | None:
        """Consume the next token if it is one of these symbols."""
        if self.tokens and self.tokens[0].kind == "symbol" and self.tokens[0].text in symbols:
            return self.tokens.popleft().text
        return None

    def sum(self, depth: int) -> Linear:
        total = self.product(depth)
        while sign := self.take("+-"):
            for name, weight in _signed(sign, self.product(depth)).items():
                total[name] = total.get(name, 0.0) + weight
        return total

    def product(self, depth: int) -> Linear:
        total = self.factor(depth)
        while operator := self.take("*/"):
            combine = _multiplied if operator == "*" else _divided
            total = combine(total, self.factor(depth))
        return total

    def factor(self, depth: int) -> Linear:
        if depth > MAX_DEPTH:
            raise UsageError(f"it is nested deeper than the limit of {MAX_DEPTH}. Simplify it.")
        if sign := self.take("+-"):
            return _signed(sign, self.factor(depth + 1))
        if self.take("("):
            inner = self.sum(depth + 1)
            if not self.take(")"):
                raise UsageError("a closing bracket is missing.")
            return inner
        if not self.tokens:
            raise UsageError("a name or a number is missing at the end.")
        token = self.tokens.popleft()
        if token.kind == "symbol":
            raise UsageError(f"a name or a number is missing before '{token.text}'.")
        if token.kind == "number":
            return {None: float(token.text)}
        return {token.text: 1.0}


def _weights(row: Linear) -> dict[str, float]:
    """The weights of a whole expression that are not 0."""
    if None in row:
        raise UsageError("it holds a number on its own. Put a name that is a number between backticks: `1` - `2`.")
    weights = {str(name): weight for name, weight in row.items() if weight}
    if not weights or not all(1e-9 < abs(weight) < 1e9 for weight in weights.values()):
        raise UsageError("its weights must not all be zero, and must lie between 1e-9 and 1e9 in size.")
    return weights


def parse_rows(text: str) -> list[dict[str, float]]:
    """The weights by name of each expression in a text, where ``;`` separates them."""
    if len(text) > MAX_LENGTH:
        raise UsageError(f"it is longer than the limit of {MAX_LENGTH:,} characters. Simplify it.")
    parser = _Parser(unicodedata.normalize("NFC", text).strip())
    rows = [parser.sum(0)]
    while parser.take(";") and parser.tokens:
        rows.append(parser.sum(0))
    if parser.tokens:
        raise UsageError(f"an operator is missing before '{parser.tokens[0].text}'. Put odd names between backticks.")
    return [_weights(row) for row in rows]
