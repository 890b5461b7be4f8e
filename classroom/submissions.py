"""Reads what students hand in, as data. Nothing here runs their code or changes their files."""

import ast
import base64
import hashlib
import json
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from . import coursework
from .masters import syntax_of

MAX_BYTES = 50_000_000
MAX_CELLS = 2_000
ANSWER_BEGINS = "<!-- answer to {} -->"
ANSWER_ENDS = "<!-- end of answer -->"
_MARKER = re.compile(f"{ANSWER_BEGINS.format('([A-Za-z0-9_]+)')}|{ANSWER_ENDS}")
_OTTERS = re.compile(
    r"_Type your answer here, replacing this text\._|<!-- (BEGIN|END) QUESTION -->"
)
_NOT_SUBMISSIONS = {"__macosx", "__pycache__", "coursework.py", "desktop.ini", "thumbs.db"}
_PICTURES = ("image/png", "image/jpeg")


class Ungradable(Exception):
    """A submission that gets a status and a reason, and no score."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(reason)
        self.status, self.reason = status, reason


@dataclass(frozen=True)
class Piece:
    """Part of a written answer: text, code, output, or a picture as a data address."""

    kind: str
    content: str


@dataclass(frozen=True)
class Submission:
    student_ids: tuple[str, ...]
    stamp: dict[str, str]
    recorded_seed: str | None
    code: dict[int, str]
    written: dict[str, list[Piece]]
    digest: str


def files_in(folder: Path) -> list[Path]:
    """Every file at any depth, but those that systems and the hand-out itself leave about."""
    found = (path for path in folder.rglob("*") if not path.is_dir())
    return sorted(path for path in found if not _is_litter(path.relative_to(folder)))


def _is_litter(path: PurePath) -> bool:
    return any(part.startswith(".") or part.casefold() in _NOT_SUBMISSIONS for part in path.parts)


def read(path: Path) -> Submission:
    content = _content(path)
    if not content.strip():
        raise Ungradable("empty", "The file is empty.")
    try:
        return _parse(json.loads(content))
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise Ungradable("not a notebook", "The file cannot be read as a notebook.") from None


def _content(path: Path) -> bytes:
    if not path.is_file():
        raise Ungradable("not a notebook", "This is not an ordinary file.")
    try:
        if zipfile.is_zipfile(path):
            content = _notebook_in_zip(path)
        else:
            with path.open("rb") as file:
                content = file.read(MAX_BYTES + 1)
    except Ungradable:
        raise
    except Exception as error:  # Each way of compressing has errors of its own.
        raise Ungradable("not a notebook", f"The file cannot be opened: {error}") from None
    if len(content) > MAX_BYTES:
        raise Ungradable("too large", f"The notebook passes the limit of {MAX_BYTES:,} bytes.")
    return content


def _notebook_in_zip(path: Path) -> bytes:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not _is_litter(PurePath(name))]
        notebooks = [name for name in names if name.casefold().endswith(".ipynb")]
        if len(notebooks) != 1:
            reason = f"The zip file holds {len(notebooks)} notebooks, and should hold one."
            raise Ungradable("not a notebook", reason)
        with archive.open(notebooks[0]) as file:
            return file.read(MAX_BYTES + 1)


def plain(text: str) -> str:
    """Text that can be written as UTF-8, without terminal colours and control characters."""
    text = re.sub(r"\x1b\[[0-9;]*m|[\x00-\x08\x0b-\x1f\x7f]", "", text)
    return text.encode(errors="replace").decode()


def _text(lines: Any) -> str:
    return plain("".join(lines))


def _parse(notebook: Any) -> Submission:
    cells = notebook["cells"]
    if len(cells) > MAX_CELLS:
        raise Ungradable("too large", f"The notebook passes the limit of {MAX_CELLS:,} cells.")
    sources = [_text(cell["source"]) for cell in cells]
    if not "".join(sources).strip():
        raise Ungradable("empty", "The notebook has nothing in it.")
    code = {i + 1: sources[i] for i, cell in enumerate(cells) if cell["cell_type"] == "code"}
    constants = list(_constants(code))
    ids = (coursework.tidy_id(value) for name, value in constants if name == "STUDENT_ID")
    printed = "".join(_text(out.get("text", "")) for c in cells for out in c.get("outputs", []))
    seed = re.search(r'^Record: .*"seed": "([0-9a-f]{16})"', printed, re.MULTILINE)
    # Some editors drop a notebook's metadata, so the stamp is in its code too.
    stamps = [value for name, value in constants if name == "STAMP"]
    stamps.append(notebook.get("metadata", {}).get("coursework"))
    stamp = next((each for each in stamps if isinstance(each, dict)), {})
    return Submission(
        student_ids=tuple(dict.fromkeys(filter(None, ids))),
        stamp={name: str(value)[:60] for name, value in stamp.items()},
        recorded_seed=seed[1] if seed else None,
        code=code,
        written=_written(cells, sources),
        digest=hashlib.sha256(json.dumps(sources).encode()).hexdigest(),
    )


def _constants(code: dict[int, str]) -> Iterator[tuple[str, Any]]:
    """The literals given to STUDENT_ID and STAMP."""
    for source in code.values():
        if "STUDENT_ID" not in source and "STAMP" not in source:
            continue
        try:
            statements = syntax_of(source).body
        except (SyntaxError, MemoryError):
            continue
        for statement in statements:
            match statement:
                case ast.Assign(targets=[ast.Name(id="STUDENT_ID" | "STAMP" as name)]):
                    try:
                        yield name, ast.literal_eval(statement.value)
                    except (ValueError, TypeError):
                        continue


def _written(cells: list[Any], sources: list[str]) -> dict[str, list[Piece]]:
    """All that stands between each question's two markers, in cells of the student's own too."""
    answers: dict[str, list[Piece]] = {}
    pieces: list[Piece] = []
    for cell, source in zip(cells, sources, strict=True):
        kind = "code" if cell["cell_type"] == "code" else "text"
        # Text and question names alternate, and the end of an answer has no name.
        for i, part in enumerate(_MARKER.split(source) if kind == "text" else [source]):
            if i % 2:
                pieces = answers.setdefault(part, []) if part else []
            elif (text := _OTTERS.sub("", part).strip()) not in ("", "..."):
                pieces.append(Piece(kind, text))
                pieces += _shown_by(cell)
    return answers


def _shown_by(cell: Any) -> Iterator[Piece]:
    outputs = cell.get("outputs", [])
    pasted = list((cell.get("attachments") or {}).values())
    for bundle in pasted + [out.get("data") or {"text/plain": out.get("text")} for out in outputs]:
        if kind := next((kind for kind in _PICTURES if kind in bundle), None):
            try:
                picture = base64.b64encode(base64.b64decode(_text(bundle[kind]))).decode()
            except ValueError:
                continue
            yield Piece("picture", f"data:{kind};base64,{picture}")
        elif bundle.get("text/plain"):
            yield Piece("output", _text(bundle["text/plain"])[:5_000])
