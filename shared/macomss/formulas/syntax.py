"""A formula's text as a tree, by R's rules of precedence."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from macomss.errors import InputError

FUNCTIONS = ("log", "log2", "log10", "log1p", "sqrt", "exp", "abs", "I", "offset", "Surv", "c")
FACTORS = ("factor", "as.factor", "C", "relevel")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")

_NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>{_NAME}|`[^`]+`)"""
    r"""|(?P<text>"[^"]*"|'[^']*')|(?P<sign>%in%|\*\*|[=!<>]=|[-+*/:^~&|!<>=(),.]))"""
)
_BINDING = {"=": 1, "~": 2, "|": 3, "&": 4, **dict.fromkeys(COMPARISONS, 6)}
_BINDING |= {"+": 7, "-": 7, "*": 8, "/": 8, "%in%": 9, ":": 10, "^": 12}
_PREFIX = {"!": 5, "-": 11}
_DEEPEST = 250


class FormulaError(InputError):
    """Its message quotes the formula and the study's columns, and nothing of a table."""


@dataclass(frozen=True)
class Node:
    kind: str  # name, number, text, call, ".", "(" or an operator
    value: str = ""  # the name, the literal or the function
    parts: tuple["Node", ...] = ()
    depth: int = 0

    def names(self) -> Iterator[str]:
        if self.kind == "name":
            yield self.value
        for part in self.parts[self.kind == "=" :]:
            yield from part.names()

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    def __str__(self) -> str:
        """As R prints it, which is how R names a term."""
        parts = [str(part) for part in self.parts]
        if self.kind == "name":
            return self.value if re.fullmatch(_NAME, self.value) else f"`{self.value}`"
        if self.kind in ("call", "("):
            return f"{self.value}({', '.join(parts)})"
        if len(parts) == 2:
            return (self.kind if self.kind in "/^:" else f" {self.kind} ").join(parts)
        if self.kind == "number":
            return f"{float(self.value):.15g}"
        return f'"{self.value}"' if self.kind == "text" else self.kind + "".join(parts)


def parse(text: str, what: str = "formula") -> Node:
    return _Parser(text, what).whole()


class _Parser:
    def __init__(self, text: str, what: str) -> None:
        self._what, self._tokens, at, end = what, [("end", "")], 0, len(text.rstrip())
        while at < end:
            if not (found := _TOKEN.match(text, at)):
                raise self._unexpected(text[at:].strip()[:1])
            self._tokens.insert(1, (found.lastgroup or "", found[found.lastgroup or 0].replace("**", "^")))
            at = found.end()

    def whole(self) -> Node:
        tree = self._expression(0, 0)
        self._expect("")
        return tree

    def _expression(self, binding: int, level: int) -> Node:
        if level > _DEEPEST // 5:
            raise FormulaError(f"The {self._what} is nested too deeply. Simplify it.")
        left = self._operand(level + 1)
        while _BINDING.get(sign := self._tokens[-1][1], 0) > binding:
            self._tokens.pop()
            left = self._node(sign, "", left, self._expression(_BINDING[sign] - (sign == "^"), level + 1))
        return left

    def _operand(self, level: int) -> Node:
        kind, word = self._tokens.pop()
        if kind == "name" and self._takes("("):
            if word not in FUNCTIONS + FACTORS:
                raise FormulaError(
                    f"The {self._what} calls {word[:60]}(), and it is never run as code. It may use log(), "
                    "sqrt(), exp(), abs(), I(), factor(), relevel(), offset() and Surv()."
                )
            parts = [self._expression(0, level)]
            while self._takes(","):
                parts.append(self._expression(0, level))
            self._expect(")")
            return self._node("call", word, *parts)
        if kind in ("name", "number", "text"):
            return Node(kind, word[1:-1] if word[0] in "`\"'" else word)
        if word in _PREFIX:
            return self._node(word, "", self._expression(_PREFIX[word], level))
        if word == "(":
            inner = self._expression(0, level)
            self._expect(")")
            return self._node("(", "", inner)
        if word != ".":
            raise self._unexpected(word)
        return Node(".")

    def _node(self, kind: str, value: str, *parts: Node) -> Node:
        if (depth := 1 + max(part.depth for part in parts)) > _DEEPEST:
            raise FormulaError(f"The {self._what} has too many terms. A dot stands for all other columns.")
        return Node(kind, value, parts, depth)

    def _takes(self, word: str) -> bool:
        return self._tokens[-1][1] == word and bool(self._tokens.pop())

    def _expect(self, word: str) -> None:
        if not self._takes(word):
            raise self._unexpected(self._tokens[-1][1])

    def _unexpected(self, word: str) -> FormulaError:
        return FormulaError(
            f"The {self._what} {f'has an unexpected {word[:60]!r}' if word else 'ends too early'}. Write it "
            "as in R, with backticks around a name that has spaces or signs. It is never run as code."
        )
