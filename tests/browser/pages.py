"""Finds the browser and the built book, and works a panel's controls as a reader would."""

import os
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[2]
SITE = Path(os.environ.get("PPMODELS_SITE") or ROOT / "_build" / "html").resolve()

NO_SITE = f"There is no built book in {SITE}. Run `python make.py book`, or set PPMODELS_SITE."
NO_BROWSER = (
    "No Chromium was found. Put Chromium, Chrome or Edge on PATH, or set PPMODELS_BROWSER to its "
    "program, or run `playwright install chromium` in the project's environment."
)
_PROGRAMS = ("chromium", "chromium-browser", "google-chrome", "chrome", "microsoft-edge", "msedge")


def find_browser(playwright):
    if chosen := os.environ.get("PPMODELS_BROWSER"):
        if found := shutil.which(chosen):
            return found
        raise FileNotFoundError(f"PPMODELS_BROWSER is {chosen!r}, which is not a program.")
    return next(
        filter(None, map(shutil.which, (*_PROGRAMS, playwright.chromium.executable_path))), None
    )


def pages(holding="<article"):
    """The built pages whose HTML holds some text, by their names within the site."""
    found = (page.relative_to(SITE) for page in sorted(SITE.rglob("*.html")))
    return [
        page.as_posix()
        for page in found
        if not page.parts[0].startswith("_") and holding in (SITE / page).read_text("utf-8")
    ]


def panel_pages():
    return pages('class="pp-live')


def unfold(page):
    page.evaluate("document.querySelectorAll('article details').forEach(fold => fold.open = true)")


def settle(panel):
    """Waits until the panel has answered whatever was done to it."""
    panel.evaluate("() => new Promise(done => requestAnimationFrame(() => setTimeout(done)))")


def slide(panel, name, value):
    panel.locator(f'input[name="{name}"]').evaluate(
        "(input, value) => { input.value = value; input.dispatchEvent(new Event('input')); }", value
    )
    settle(panel)


def press(panel, title):
    panel.get_by_role("button", name=title, exact=True).dispatch_event("click")
    settle(panel)


def values(panel):
    """The present parameters and start, by name."""
    return dict(panel.evaluate("root => [...root.panel.values]"))
