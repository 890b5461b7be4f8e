"""What to make of a name that nobody declared."""

from collections.abc import Collection
from functools import cache

from .._checks import near_match
from ._vocabulary import FUNCTIONS, MAX_NAME_LENGTH


def as_product(name: str, known: Collection[str]) -> tuple[str, ...] | None:
    """The known names that spell `name`, if they do so in exactly one way."""

    @cache
    def spellings(rest: str) -> list[tuple[str, ...]]:
        if not rest:
            return [()]
        heads = (head for head in known if rest.startswith(head))
        return [(head, *tail) for head in heads for tail in spellings(rest[len(head) :])][:2]

    found = spellings(name) if len(name) <= MAX_NAME_LENGTH else []
    return found[0] if len(found) == 1 else None


def unknown_name(name: str, known: Collection[str], *, called: bool = False) -> str:
    """The message for an undeclared name, with the likeliest mend."""
    if name == "lambda" or len(name) > MAX_NAME_LENGTH:
        mend = near_match(name, known)
    elif factors := as_product(name, {*known, "pi", *(FUNCTIONS if called else ())}):
        mend = f" Did you mean {'*'.join(factors)}?"
    else:
        mend = near_match(name, [*known, *(FUNCTIONS if called else ())])
    if name == "e":
        mend = " For Euler's number write exp(1)."
    elif called and not mend:
        mend = f" The functions are {', '.join(sorted(FUNCTIONS))}."
    return (
        f"'{name[:MAX_NAME_LENGTH]}' is not a variable and has no value.{mend} "
        "If it is a parameter, give it a value in params."
    )
