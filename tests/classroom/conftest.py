import shutil
from pathlib import Path

import nbformat
import pytest

from classroom import building, masters

TEMPLATE = Path(building.__file__).with_name("template.ipynb")


@pytest.fixture
def course(tmp_path):
    """A teacher's private folder, holding the template as the master `catch`."""
    folder = tmp_path / "my course"
    folder.mkdir()
    shutil.copy(TEMPLATE, folder / "catch.ipynb")
    return folder


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """The template, built once. Its masters' folder is beside it."""
    home = tmp_path_factory.mktemp("built")
    (home / "masters").mkdir()
    shutil.copy(TEMPLATE, home / "masters" / "catch.ipynb")
    building.build(masters.find(home / "masters", "catch"), "public", home / "catch")
    return home / "catch"


@pytest.fixture(scope="session")
def edit():
    """Copies a notebook, with each (old, new) replaced in its cells."""

    def copy(source, target, *changes):
        notebook = nbformat.read(source, 4)
        for old, new in changes:
            assert any(old in cell.source for cell in notebook.cells), old
            for cell in notebook.cells:
                cell.source = cell.source.replace(old, new)
        target.parent.mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, target)
        return target

    return copy


@pytest.fixture(scope="session")
def hand_in(built, edit):
    """Writes the template's key as the work of a student, with any further changes."""

    def write(target, student, *changes):
        return edit(built / "key" / "catch.ipynb", target, ('"example"', repr(student)), *changes)

    return write
