"""Splits an equation into numbers, names and signs, each with its place in the text."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from .._errors import InputError

# One character for one, so that places in the text stay right.
_TYPOGRAPHY = str.maketrans("−–—×·⋅∙∗÷∕", "---*****//")
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_LOWERED = str.maketrans(_RAISED, "0123456789-")
_FRACTIONS = "½⅓⅔¼¾"

NAME = re.compile(rf"[^\W\d_{_RAISED}{_FRACTIONS}][^\W{_RAISED}{_FRACTIONS}]*")
_TOKEN = re.compile(
    r"(?P<space>\s+)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})"
    rf"|(?P<raised>⁻?[{_RAISED[:-1]}]+)"
    r"|(?P<sign>\*\*|[-+*/^,()\[\]{}√])"
)

_MENDS = {
    "=": "Write only the right-hand side.",
    "'": "Write only the right-hand side, with each derivative as a variable of its own.",
    "|": "Write abs(x) for an absolute value.",
    "\\": "Write plain notation, such as a*x/(1 + b*x), and no LaTeX.",
    "%": "Write mod(t, 12) for a remainder, and 0.05 for 5%.",
    ".": "Write * for a product, and a function by its bare name: exp(x).",
    "_": "A name starts with a letter.",
    **dict.fromkeys("<>", "Write step(x - a) or between(x, a, b) for a condition."),
    **dict.fromkeys(_FRACTIONS, "Write a fraction with a slash: (1/2)."),
}


class Token(NamedTuple):
    kind: str
    text: str
    place: int


class Source(NamedTuple):
    """The text of an expression, and what to call it in a message."""

    text: str
    what: str

    def error(self, place: int, problem: str) -> InputError:
        first = max(0, place - 50)
        excerpt = re.sub(r"\s", " ", self.text[first : place + 30])
        pointer = " " * (place - first) + "^"
        return InputError(
            f"In {self.what}, at character {place + 1}: {problem}\n    {excerpt}\n    {pointer}"
        )


def tokens(source: Source) -> Iterator[Token]:
    text, place = source.text.translate(_TYPOGRAPHY), 0
    while place < len(text):
        match = _TOKEN.match(text, place)
        if match is None:
            mend = _MENDS.get(text[place], "")
            raise source.error(place, f"{text[place]!r} has no meaning here. {mend}".strip())
        if match.lastgroup == "raised":
            yield Token("raised", match[0].translate(_LOWERED), place)
        elif match.lastgroup != "space":
            yield Token(str(match.lastgroup), "^" if match[0] == "**" else match[0], place)
        place = match.end()
    yield Token("end", "", place)
