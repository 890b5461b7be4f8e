"""The rules of docs/chapters.md, and what nbval cannot see, checked on the stored notebooks."""

import ast
import os
import re
from collections import Counter
from functools import cache
from pathlib import Path

import nbformat
import pytest
import sympy as sp

import ppmodels as pp
from ppmodels.show._output import RECORD

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted([*ROOT.glob("notebooks/*.ipynb"), *ROOT.glob("notebooks/further/*.ipynb")])
SITE = Path(os.environ.get("PPMODELS_SITE", ROOT / "_build/html"))

MAHAFFY = ("century", "q-surface", "q-contours", "fit-series", "fit-phase")
SOURCE_FIGURES = {
    "1-lotka-volterra": [f"fig-mahaffy-{name}" for name in MAHAFFY],
    "2-harvesting": ["fig-tention-1"],
    "3-food-chain": ["fig-draft-1", "fig-draft-2"],
    "4-chaos-and-policy": [f"fig-wang-{n}" for n in range(1, 20)],
    "5-sanctuaries": [f"fig-richardson-{n}" for n in range(1, 14)],
}
TYPED_MODELS = [
    ("1-lotka-volterra", "lotka_volterra"),
    ("2-harvesting", "crowded_predator_prey"),
    ("2-harvesting", "cascade"),
    ("3-food-chain", "food_chain"),
    ("5-sanctuaries", "sharks_and_prey"),
]

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
built = pytest.mark.skipif(not SITE.is_dir(), reason="build the book first: python make.py book")


def chapter(name):
    return ROOT / "notebooks" / f"{name}.ipynb"


@cache
def cells(path, kind=None):
    found = nbformat.read(path, as_version=4).cells
    return [cell for cell in found if kind in (None, cell.cell_type)]


def tags(cell):
    return cell.metadata.get("tags", [])


def outputs(path):
    return [output for cell in cells(path, "code") for output in cell.outputs]


def records(path):
    return [o.data[RECORD] for o in outputs(path) if RECORD in o.get("data", {})]


def labels(path):
    return [record["label"] for record in records(path) if "label" in record]


def claims(path):
    return [claim for record in records(path) for claim in record.get("claims", [])]


def calls(code_cells, name):
    nodes = (node for cell in code_cells for node in ast.walk(ast.parse(cell.source)))
    return [n for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func).endswith(name)]


def page(path):
    return (SITE / path.relative_to(ROOT)).with_suffix(".html").read_text(encoding="utf-8")


@each_notebook
def test_it_was_run_from_top_to_bottom(path):
    counts = [cell.execution_count for cell in cells(path, "code")]
    assert counts, "no code"
    assert counts == list(range(1, len(counts) + 1)), f"run: python make.py run {path}"


@each_notebook
def test_no_cell_hides_from_nbval(path):
    for cell in cells(path, "code"):
        assert not re.search("nbval|raises-exception|skip-execution", " ".join(tags(cell)))
        assert not re.search("NBVAL_|PYTEST_VALIDATE", cell.source)


@each_notebook
def test_outputs_hold_no_warning_widget_or_trace_of_a_computer(path):
    assert "widgets" not in nbformat.read(path, as_version=4).metadata
    for output in outputs(path):
        assert output.output_type != "error"
        assert output.get("name") != "stderr", output.text
        data = {k: v for k, v in output.get("data", {}).items() if k != "image/png"}
        assert not any("widget" in kind for kind in data)
        trace = r"(?<![\w.])/(home|Users|root|tmp|usr|work|opt)/|\b[A-Z]:\\\\[A-Z]| at 0x[0-9a-f]"
        assert not re.search(trace, f"{data} {output.get('text', '')}")


@each_notebook
def test_it_is_plain_markdown_with_one_title(path):
    prose = "\n".join(cell.source for cell in cells(path, "markdown"))
    assert not re.search(r"```\{|:::|\{\w+\}`", prose), "JupyterLab shows MyST as raw markup"
    assert len(re.findall("^# ", re.sub("(?s)```.*?```", "", prose), re.MULTILINE)) == 1


@each_notebook
def test_it_uses_public_names_only(path):
    for cell in cells(path, "code"):
        assert not re.search(r"\b(pp|ppmodels)\._[a-z]", cell.source)


@each_notebook
def test_it_has_five_exercises_with_folded_executed_solutions(path):
    marks = "".join(
        "E" if "exercise" in tags(c) else "-" if "solution" not in tags(c) else
        "X" if c.get("outputs") else "s"
        for c in cells(path)
    )  # fmt: skip
    assert len(re.findall("E[sX]*X", marks)) == marks.count("E") >= 5, marks
    for cell in cells(path):
        if "solution" in tags(cell):
            assert cell.metadata["jupyter"]["source_hidden"]
            assert cell.cell_type == "code" or not re.search("(?m)^#+ ", cell.source)


@each_notebook
def test_it_has_a_panel_with_a_hint(path):
    panels = calls(cells(path, "code"), "pp.explore")
    assert panels
    assert all("hint" in {keyword.arg for keyword in call.keywords} for call in panels)


@each_notebook
def test_every_picture_has_alt_text(path):
    for output in outputs(path):
        if "image/png" in output.get("data", {}):
            assert "alt" in str(output.metadata), "display it with show.figure"


@each_notebook
def test_no_verdict_is_typed(path):
    for call in calls(cells(path, "code"), "show.conclusion"):
        for keyword in call.keywords:
            assert keyword.arg != "holds" or ast.unparse(keyword.value) not in ("True", "False")


@pytest.mark.parametrize("name", SOURCE_FIGURES)
def test_a_source_chapter_has_its_figures_and_records_each_claim_once(name):
    assert set(SOURCE_FIGURES[name]) - set(labels(chapter(name))) == set()
    counts = Counter((c["what"], c["where"], c["printed"]) for c in claims(chapter(name)))
    assert set(counts.values()) == {1}, counts.most_common(3)


def test_labels_are_unique_in_the_book():
    assert sum(map(len, SOURCE_FIGURES.values())) == 40
    counts = Counter(label for path in NOTEBOOKS for label in labels(path))
    assert [label for label, count in counts.items() if count > 1] == []


@pytest.mark.parametrize(("name", "entry"), TYPED_MODELS)
def test_the_model_typed_in_view_is_the_one_in_the_catalog(name, entry):
    wanted = getattr(pp.catalog, entry)()
    in_view = [c for c in cells(chapter(name), "code") if "jupyter" not in c.metadata]
    typed = []
    for call in calls(in_view, "pp.Model"):
        call.keywords = [keyword for keyword in call.keywords if keyword.arg == "params"]
        try:
            typed.append(eval(ast.unparse(call), {"pp": pp}))
        except NameError:
            continue  # Built from earlier cells, so not typed.
    matches = [
        model
        for model in typed
        if model.variables == wanted.variables
        and dict(model.params) == dict(wanted.params)
        and all(sp.cancel(model.rates[x] - wanted.rates[x]) == 0 for x in wanted.variables)
    ]
    assert matches, f"{wanted} is none of {typed}"


@built
@each_notebook
def test_its_page_has_every_figure_numbered_and_every_solution_folded(path):
    html = page(path)
    for label in labels(path):
        if label.startswith("fig-"):
            [figure] = re.findall(f'(?s)<figure[^>]* id="{label}">.*?</figure>', html)
            assert re.search(r"Fig\. \d+\.\d+", figure)
            image = re.search(r'<img alt="[^"]+"[^>]* src="[./]*([^"]+)"', figure)
            assert (SITE / image[1]).is_file()
        else:
            assert f'id="equation-{label}"' in html
    exercises = sum("exercise" in tags(cell) for cell in cells(path))
    assert html.count('<details class="pp-solution">') == exercises


@built
def test_the_collected_page_has_every_claim():
    html = page(ROOT / "book/printed-against-computed.md").partition("pp-claims")[2]
    shown = re.findall("<td[^>]*><p><strong>(holds|misprint|differs|cannot be told)<", html)
    assert shown == [claim["verdict"] for path in NOTEBOOKS for claim in claims(path)]


@built
def test_nothing_of_the_assignments_reaches_the_site():
    published = {path.name for path in (SITE / "_sources").rglob("*.ipynb")}
    assert published <= {path.name for path in NOTEBOOKS} | {"index.ipynb"}
    masters = {path.read_bytes() for path in ROOT.glob("assignments/*.ipynb")}
    assert masters
    for path in filter(Path.is_file, SITE.rglob("*")):
        assert not {"assignments", "key", "autograder"} & {*path.relative_to(SITE).parts[:-1]}
        assert path.suffix != ".zip"
        assert path.suffix != ".ipynb" or path.read_bytes() not in masters
