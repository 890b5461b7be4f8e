"""Equations as people write them, turned into SymPy expressions. Text is parsed, never run."""

from ._expression import TIME, check_name, expression

__all__ = ["TIME", "check_name", "expression"]
