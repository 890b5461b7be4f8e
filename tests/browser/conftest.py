import os

import pytest
from playwright.sync_api import sync_playwright

from tests.browser import pages

PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True}
DESK = {"viewport": {"width": 1280, "height": 900}}


def missing(reason):
    (pytest.fail if os.environ.get("PPMODELS_REQUIRE_BROWSER") == "1" else pytest.skip)(reason)


# Playwright's event loop would get in the way of notebook tests, so it ends with each file.
@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        if program := pages.find_browser(playwright):
            yield playwright.chromium.launch(executable_path=program)
            return
    missing(pages.NO_BROWSER)


@pytest.fixture(scope="module")
def site():
    if not pages.pages():
        missing(pages.NO_SITE)
    return pages.SITE


@pytest.fixture
def visit(browser):
    """Opens a file, offline. The test fails if the page reaches for a host or logs an error."""
    contexts, faults = [], []

    def open_page(path, *, phone=False, **options):
        options = {"reduced_motion": "reduce"} | (PHONE if phone else DESK) | options
        contexts.append(browser.new_context(offline=True, **options))
        page = contexts[-1].new_page()
        page.set_default_timeout(90_000)
        local = ("file:", "data:", "blob:")
        page.on("request", lambda sent: sent.url.startswith(local) or faults.append(sent.url))
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("pageerror", lambda error: faults.append(error.stack or error.message))
        page.goto(path.as_uri())
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert faults == []
