"""Runs a master's solutions with one student's numbers, and marks answers against them."""

import ast
import builtins
import contextlib
import io
import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from ppmodels import InputError

from . import coursework as cw
from .masters import Master, syntax_of


@dataclass(frozen=True)
class Mark:
    question: str
    name: str
    points: float
    possible: float
    given: str
    comment: str


@dataclass(frozen=True)
class Expected:
    """One answer of the key. `right` and `wrong` are plain data, as `coursework.read` gives."""

    question: str
    answer: cw.Answer
    form: dict[str, Any]
    right: Any
    wrong: list[Any]

    def mark(self, reading: Mapping[str, Any]) -> Mark:
        """Mark what was read from a student's variable, which may be any data at all."""
        value, points = reading.get("value"), 0.0
        if "value" not in reading:
            comment = str(reading.get("problem", "There is no answer."))[:300]
        elif self.accepts(value):
            points, comment = self.answer.points, "Right."
        else:
            pairs = zip(self.answer.mistakes, self.wrong, strict=True)
            hints = (mistake.hint for mistake, wrong in pairs if self._same(value, wrong))
            comment = f"Not right. {next(hints, '')}".strip()
        given = str(reading.get("shown", ""))[:300]
        return Mark(self.question, self.answer.name, points, self.answer.points, given, comment)

    def accepts(self, value: Any) -> bool:
        accept = getattr(self.answer, "accept", None)
        if accept is None:
            return self._same(value, self.right)
        try:
            return self._is_numbers(value) and bool(accept(*value))
        except (ArithmeticError, ValueError, TypeError):
            return False

    def _is_numbers(self, value: Any) -> bool:
        sized = isinstance(value, list) and len(value) == len(self.right)
        return sized and all(isinstance(x, float) and math.isfinite(x) for x in value)

    def _same(self, value: Any, target: Any) -> bool:
        answer = self.answer
        if not isinstance(answer, cw.Number):
            return bool(value == target)
        return self._is_numbers(value) and all(
            abs(x - y) <= max(answer.tolerance * abs(y), answer.absolute)
            for x, y in zip(value, target, strict=True)
        )

    def self_check_source(self) -> str:
        """The argument of `coursework.self_check`, as the Python that students receive."""
        is_formula = isinstance(self.answer, cw.Formula)
        signs = [
            f"({repr(cw.fingerprint(wrong)) if is_formula else mistake.when}, {mistake.hint!r})"
            for mistake, wrong in zip(self.answer.mistakes, self.wrong, strict=True)
            if is_formula or mistake.when
        ]
        right = f", right={cw.fingerprint(self.right)!r}" if is_formula else ""
        mistakes = ", ".join(signs)
        return f"dict(name={self.answer.name!r}, form={self.form!r}, mistakes=[{mistakes}]{right})"


@dataclass(frozen=True)
class Key:
    expected: dict[str, Expected]
    variables: dict[str, Any]

    def mark(self, readings: Mapping[str, Any]) -> list[Mark]:
        found = {name: each for name, each in readings.items() if isinstance(each, dict)}
        return [expected.mark(found.get(name, {})) for name, expected in self.expected.items()]


def solve(master: Master, course: str, student_id: str, *, whole: bool = False) -> Key:
    """The key for one student. Only if `whole` is the code of written questions run too."""
    variables: dict[str, Any] = {"__builtins__": vars(builtins) | {"__import__": _import}}
    variables |= {"__name__": "master", "display": print}
    expected: dict[str, Expected] = {}
    for number, cell in enumerate(master.cells, 1):
        skipped = cell.role == "ignored" or (cell.question in master.written and not whole)
        if not cell.is_code or skipped:
            continue
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                if cell.role == "start":
                    mine = cw.start(student_id, variables["numbers"], master.stamp(course))
                    variables["mine"] = mine
                else:
                    tree = syntax_of(cell.node.source)
                    tree = _QuoteWhen().visit(tree) if cell.role == "marking" else tree
                    exec(compile(tree, f"cell {number}", "exec"), variables)
            for answer in variables["marking"] if cell.role == "marking" else ():
                if answer.name in expected:
                    raise InputError(f"two answers are called {answer.name}")
                expected[answer.name] = _expect(str(cell.question), answer, variables)
        except Exception as error:  # A master's code may raise anything.
            raise InputError(
                f"{master.path}, cell {number}, fails for the ID {student_id!r}: "
                f"{type(error).__name__}: {error}"
            ) from error
    return Key(expected, variables)


def _import(name: str, *arguments: Any, **options: Any) -> Any:
    return cw if name == "coursework" else builtins.__import__(name, *arguments, **options)


class _QuoteWhen(ast.NodeTransformer):
    """Turns each when=lambda into its source, which is what the student's copy needs."""

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        if node.arg == "when" and isinstance(node.value, ast.Lambda):
            node.value = ast.copy_location(ast.Constant(ast.unparse(node.value)), node.value)
        return self.generic_visit(node)


def _expect(question: str, answer: cw.Answer, variables: Mapping[str, Any]) -> Expected:
    form: dict[str, Any] = {"kind": type(answer).__name__.lower()}
    if isinstance(answer, cw.Choice):
        form["options"] = list(answer.options)
    elif isinstance(answer, cw.Formula):
        form |= {"any_order": answer.any_order, "ranges": dict(answer.ranges)}
    if not answer.points > 0:
        raise InputError(f"{answer.name} must be worth some points")
    for mistake in answer.mistakes:
        if mistake.when and not (isinstance(answer, cw.Number) and isinstance(mistake.when, str)):
            raise InputError(f"{answer.name}: when= is for numbers, and is a lambda written there")
    right = cw.read(variables[answer.name], form)
    if not isinstance(answer, cw.Choice):
        form["size"] = len(right)
    wrong = [cw.read(mistake.value, form) for mistake in answer.mistakes]
    return Expected(question, answer, form, right, wrong)


def hint_for(source: str, variables: Mapping[str, Any]) -> str | None:
    """What a self-check, given by the source that we wrote for it, says of these variables."""
    try:
        cw.self_check(variables, eval(source, {"cw": cw}))
    except cw.Hint as hint:
        return str(hint)
    return None


def audit(master: Master, key: Key, handed_out: Key) -> None:
    """Refuse a key that the self-checks made from `handed_out` would treat wrongly."""
    if key.expected.keys() != handed_out.expected.keys():
        raise InputError(f"{master.path}: the answers asked for depend on the ID.")
    mine: SimpleNamespace = key.variables["mine"]
    for name, expected in key.expected.items():
        source = handed_out.expected[name].self_check_source()
        where = f"{master.path}: with the numbers {_short(mine)}, "
        if not expected.accepts(expected.right):
            raise InputError(f"{where}the key's own {name} is not accepted.")
        if hint := hint_for(source, key.variables):
            raise InputError(
                f"{where}the key fails its self-check ({hint}) A formula must be the same for "
                "every ID, a when= must not hold for the right answer, and no later cell may "
                "change an answer."
            )
        for mistake, wrong in zip(expected.answer.mistakes, expected.wrong, strict=True):
            if expected.accepts(wrong):
                raise InputError(f"{where}a mistake in {name} scores: {mistake.hint}")
            listed = mistake.when or isinstance(expected.answer, cw.Formula)
            said = hint_for(source, key.variables | {name: mistake.value})
            if listed and said != f"{name}: {mistake.hint}":
                raise InputError(f"{where}a mistake in {name} misses its hint: {mistake.hint}")


def _short(mine: SimpleNamespace) -> dict[str, float]:
    return {name: value for name, value in vars(mine).items() if isinstance(value, int | float)}
