"""How fast the built book's panels redraw, and whether moving sliders leaks.

Run `python -m benchmarks.panels` after `python make.py book`.
"""

import gc
import statistics
import sys
import time
from typing import Any

import ipywidgets
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import ppmodels as pp
from tests.browser import pages

SETTINGS = 9
REPEATS = 3
# One move a second for an hour.
PAGE_MOVES = 3_600
NOTEBOOK_MOVES = 50

# Reading a pixel makes the browser finish its drawing.
_MOVES = """(root, shares) => {
  const slider = root.querySelector(".pp-sliders input");
  for (const share of shares) {
    slider.value = Number(slider.min) + share * (slider.max - slider.min);
    slider.dispatchEvent(new Event("input"));
    root.panel.redraw();
    for (const canvas of root.panel.canvases) canvas.getContext("2d").getImageData(0, 0, 1, 1);
  }
}"""


def _shares(count: int) -> list[float]:
    """Places along a slider, of which no two are the same."""
    return [(0.618034 * i) % 1 for i in range(count)]


class _Tab:
    def __init__(self, browser: Any, name: str) -> None:
        self.page = browser.new_page(reduced_motion="reduce")
        self.page.set_default_timeout(120_000)
        self.page.goto((pages.SITE / name).as_uri())
        self.page.evaluate("globalThis.MathJax?.startup?.promise")
        pages.unfold(self.page)
        self.panels = self.page.locator(".pp-live:has(.pp-sliders input)").all()
        self.tools = self.page.context.new_cdp_session(self.page)
        self.tools.send("Performance.enable", {"timeDomain": "threadTicks"})

    def metric(self, name: str) -> float:
        metrics = self.tools.send("Performance.getMetrics")["metrics"]
        return next(metric["value"] for metric in metrics if metric["name"] == name)

    def redraw_times(self, panel: Any) -> list[float]:
        """Milliseconds of the page's thread, to solve and draw, along the first slider."""
        root, times = panel.element_handle(), []
        root.evaluate(_MOVES, _shares(SETTINGS))
        for i in range(SETTINGS):
            before = self.metric("ThreadTime")
            root.evaluate(_MOVES, [i / (SETTINGS - 1)] * REPEATS)
            times.append(1e3 * (self.metric("ThreadTime") - before) / REPEATS)
        return times

    def holdings(self) -> str:
        # Replaced text is let go only after the next frame.
        for _ in range(2):
            pages.settle(self.panels[0])
            self.tools.send("HeapProfiler.collectGarbage")
        heap, nodes = self.metric("JSHeapUsedSize"), self.metric("Nodes")
        return f"{heap / 1e6:.2f} MB and {nodes:,.0f} nodes"


def in_the_page(browser: Any) -> None:
    print(f"{'page':<36}{'panel':<16}{'median ms':>10}{'slowest':>9}{'target':>8}")
    for name in pages.panel_pages():
        tab = _Tab(browser, name)
        for panel in tab.panels:
            recipe, times = panel.evaluate("root => root.panel.recipe"), tab.redraw_times(panel)
            kind = "film" if recipe["habitat"] else "twins" if recipe["nearby"] else "model"
            print(
                f"{name.removesuffix('.html'):<36}{kind + ', ' + recipe['sliders'][0][0]:<16}"
                f"{statistics.median(times):>10.1f}{max(times):>9.1f}"
                f"{100 if recipe['habitat'] else 16:>8}"
            )
        tab.page.close()
    tab = _Tab(browser, pages.panel_pages()[0])
    tab.panels[0].evaluate(_MOVES, _shares(PAGE_MOVES // 10))
    before = tab.holdings()
    tab.panels[0].evaluate(_MOVES, _shares(PAGE_MOVES))
    print(f"Page, over {PAGE_MOVES:,} moves: from {before} to {tab.holdings()}.")


def in_a_notebook(moves: int = NOTEBOOK_MOVES) -> None:
    def holdings() -> str:
        gc.collect()
        kept = sum(issubclass(type(o), Figure | ipywidgets.Widget) for o in gc.get_objects())
        return f"{sys.getallocatedblocks():,} blocks of memory and {kept} widgets or figures"

    model = pp.catalog.rosenzweig_macarthur()
    rows = pp.explore(model, [0.7, 0.05], 500, sliders={"d1": (0.1, 0.2)}).widget.children
    [slider] = (
        control
        for row in rows
        for control in getattr(row, "children", ())
        if isinstance(control, ipywidgets.FloatSlider)
    )
    shares, states = _shares(2 * moves), []
    # The first half fills the caches of SymPy and Matplotlib, which have limits.
    for half in (shares[:moves], shares[moves:]):
        began = time.process_time()
        for share in half:
            slider.value = 0.1 + 0.1 * share
        each = 1e3 * (time.process_time() - began) / moves
        states.append(holdings())
    print(f"Notebook, over {moves} moves of {each:.0f} ms: from {states[0]} to {states[1]}.")


def main() -> None:
    with sync_playwright() as playwright:
        program = pages.find_browser(playwright)
        if program and pages.panel_pages():
            in_the_page(playwright.chromium.launch(executable_path=program))
        else:
            print(pages.NO_SITE if program else pages.NO_BROWSER)
    in_a_notebook()


if __name__ == "__main__":
    main()
