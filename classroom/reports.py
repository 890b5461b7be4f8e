"""Writes the gradebook, the feedback pages and the page of written answers."""

import csv
import re
import unicodedata
from pathlib import Path
from typing import Any

import jinja2

from .grading import Assignment, Row
from .submissions import plain

_PAGES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def write(assignment: Assignment, rows: list[Row], folder: Path) -> None:
    (folder / "feedback").mkdir(parents=True)
    pages = _page_names(rows)
    for row, page in zip(rows, pages, strict=True):
        if page:
            _render("feedback.html", folder / page, name=assignment.name, row=row)
    graded = [row for row in rows if row.marks is not None]
    groups = [
        (master, group)
        for master in assignment.versions.values()
        if (group := [row for row in graded if row.master is master])
    ]
    _render("written.html", folder / "written.html", name=assignment.name, groups=groups)
    _write_gradebook(rows, pages, folder / "gradebook.csv")


def _render(template: str, path: Path, **values: Any) -> None:
    path.write_text(plain(_PAGES.get_template(template).render(values)), encoding="utf-8")


def _page_names(rows: list[Row]) -> list[str]:
    """Names that are safe on any system, and differ even where case is ignored."""
    names: list[str] = []
    for row in rows:
        stem = re.sub(r"[^a-z0-9_-]+", "-", (row.student or Path(row.file).stem).lower())
        stem = f"feedback/{'id' if row.student else 'file'}-{stem.strip('-')[:60]}"
        name, count = f"{stem}.html", 1
        while name in names:
            count += 1
            name = f"{stem}.{count}.html"
        names.append(name if row.file and row.status != "key failed" else "")
    return names


def as_text(text: str) -> str:
    """One line that no spreadsheet takes for a formula, even if it splits at semicolons."""
    text = " ".join(plain(text).split())
    text = re.sub(r";(?=[\s\"]*[=+\-@])", ";'", text)
    starts_formula = unicodedata.normalize("NFKC", text).startswith(("=", "+", "-", "@"))
    return f"'{text}" if starts_formula else text


def _write_gradebook(rows: list[Row], pages: list[str], path: Path) -> None:
    records = []
    for row, page in zip(rows, pages, strict=True):
        record: dict[str, Any] = {
            "student": row.student,
            "file": row.file,
            "status": row.status,
            "score": row.score,
            "possible": row.possible,
            "reason": " ".join(row.reasons),
            "version": row.master.version if row.master else "",
            "seed": row.seed,
            "feedback": page,
        }
        for mark in row.marks or ():
            record[mark.question] = record.get(mark.question, 0) + mark.points
        for question, written in row.master.written.items() if row.master else ():
            record[f"{question} (written, of {written.points:g})"] = ""
        records.append({name: _cell(value) for name, value in record.items()})
    columns = list(dict.fromkeys(name for record in records for name in record))
    columns.sort(key=lambda name: "(written" in name)
    # The byte-order mark tells Excel that the file is UTF-8.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(records)


def _cell(value: str | float | None) -> str:
    if value is None:
        return ""
    return as_text(value) if isinstance(value, str) else f"{value:g}"
