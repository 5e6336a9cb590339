"""A parser for linear expressions such as ``(a + b)/2 - c``. Nothing is ever evaluated as code."""

import re
import unicodedata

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


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens: list[tuple[str, str]] = []
        position = 0
        while position < len(text):
            match = _TOKEN.match(text, position)
            if match is None or match.lastgroup is None:
                raise UsageError(f"cannot read '{text[position:].strip()[:20]}'. Put odd names between backticks.")
            self.tokens.append((match.lastgroup, match[match.lastgroup]))
            position = match.end()
        self.tokens.reverse()

    def take(self, symbols: str) -> str | None:
        if self.tokens and self.tokens[-1][0] == "symbol" and self.tokens[-1][1] in symbols:
            return self.tokens.pop()[1]
        return None

    def sum(self, depth: int) -> Linear:
        total = self.product(depth)
        while sign := self.take("+-"):
            for name, weight in self.product(depth).items():
                total[name] = total.get(name, 0.0) + (weight if sign == "+" else -weight)
        return total

    def product(self, depth: int) -> Linear:
        left = self.factor(depth)
        while operator := self.take("*/"):
            right = self.factor(depth)
            if operator == "*" and set(left) == {None}:
                left, right = right, left
            if set(right) != {None}:
                raise UsageError("a name can only be multiplied or divided by a number.")
            if operator == "/" and right[None] == 0:
                raise UsageError("it divides by zero.")
            left = {name: w * right[None] if operator == "*" else w / right[None] for name, w in left.items()}
        return left

    def factor(self, depth: int) -> Linear:
        if depth > MAX_DEPTH:
            raise UsageError(f"it is nested deeper than the limit of {MAX_DEPTH}. Simplify it.")
        if sign := self.take("+-"):
            return {name: weight if sign == "+" else -weight for name, weight in self.factor(depth + 1).items()}
        if self.take("("):
            inner = self.sum(depth + 1)
            if not self.take(")"):
                raise UsageError("a closing bracket is missing.")
            return inner
        if not self.tokens or self.tokens[-1][0] == "symbol":
            where = f"before '{self.tokens[-1][1]}'" if self.tokens else "at the end"
            raise UsageError(f"a name or a number is missing {where}.")
        kind, text = self.tokens.pop()
        return {None: float(text)} if kind == "number" else {text: 1.0}


def parse_rows(text: str) -> list[dict[str, float]]:
    """The weights by name of each expression in a text, where ``;`` separates them."""
    if len(text) > MAX_LENGTH:
        raise UsageError(f"it is longer than the limit of {MAX_LENGTH:,} characters. Simplify it.")
    parser = _Parser(unicodedata.normalize("NFC", text).strip())
    rows = [parser.sum(0)]
    while parser.take(";") and parser.tokens:
        rows.append(parser.sum(0))
    if parser.tokens:
        raise UsageError(f"an operator is missing before '{parser.tokens[-1][1]}'. Put odd names between backticks.")
    for row in rows:
        if None in row:
            raise UsageError("it holds a number on its own. Put a name that is a number between backticks: `1` - `2`.")
        if not any(row.values()) or not all(1e-9 < abs(w) < 1e9 for w in row.values() if w):
            raise UsageError("its weights must not all be zero, and must lie between 1e-9 and 1e9 in size.")
    return [{str(name): weight for name, weight in row.items() if weight} for row in rows]
