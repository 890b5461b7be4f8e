"""Builds assignments from master notebooks, and grades them. See docs/teachers.md."""
