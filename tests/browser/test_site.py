"""Every page of the built book, on a phone. `visit` also refuses other hosts and console errors."""

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.browser import pages

THEMES = ["light", "dark"]
FRONT = "book/index.html"
expect.set_options(timeout=60_000)

# A phone widens its window to fit a page that is too wide, so the measure is the screen.
_OVERFLOW = "document.documentElement.scrollWidth - screen.width"
# What passes the screen's edge must be in a box that scrolls, or the reader never sees its end.
_CUT_OFF = """[...document.querySelectorAll("article :is(mjx-container > svg, table, img, pre)")]
    .filter((node) => {
      while (node.getBoundingClientRect().right > screen.width + 1 && node.checkVisibility()) {
        node = node.parentElement;
        if (node.matches("article")) return true;
        const { overflowX } = getComputedStyle(node);
        if (overflowX !== "visible") return !["auto", "scroll"].includes(overflowX);
      }
    }).map((node) => node.outerHTML.slice(0, 200))"""
_RAW_EQUATIONS = """[...document.querySelectorAll("article .math")]
    .filter((node) => !node.querySelector("svg") || node.querySelector("[data-mjx-error]"))
    .map((node) => node.textContent)"""


def serious_faults(page, **options):
    # Axe would fetch the style sheets again, which a page on file:// may not do.
    options |= {"preload": False, "resultTypes": ["violations"]}
    context = {"include": [["article"]], "exclude": [["mjx-container"]]}
    found = Axe().run(page, context=context, options=options).response["violations"]
    return [
        (fault["id"], node["html"][:200], node["failureSummary"])
        for fault in found
        if fault["impact"] in ("serious", "critical")
        for node in fault["nodes"][:3]
    ]


@pytest.mark.parametrize("name", pages.pages())
def test_page_fits_a_phone_and_is_accessible_in_both_themes(visit, site, name):
    page = visit(site / name, phone=True)
    page.evaluate("globalThis.MathJax?.startup?.promise")
    assert page.evaluate(_OVERFLOW) <= 0
    pages.unfold(page)
    assert page.evaluate(_RAW_EQUATIONS) == []
    page.add_style_tag(content="* { transition: none !important }")
    for theme in THEMES:
        page.emulate_media(color_scheme=theme)
        expect(page.locator("html")).to_have_attribute("data-theme", theme)
        assert page.evaluate(_OVERFLOW) <= 0
        assert page.evaluate(_CUT_OFF) == []
        only = {"runOnly": ["color-contrast", "link-in-text-block"]} if theme == "dark" else {}
        assert serious_faults(page, **only) == []


def test_the_root_leads_to_the_front_page(visit, site):
    page = visit(site / "index.html")
    page.wait_for_url(f"**/{FRONT}")
    expect(page.locator(".pp-live canvas").first).to_be_visible()


@pytest.mark.parametrize("theme", THEMES)
def test_menu_leads_to_a_chapter_whose_solutions_unfold(visit, site, theme):
    page = visit(site / FRONT, phone=True, color_scheme=theme)
    link = page.locator('.bd-docs-nav a[href*="notebooks/1-"]')
    expect(link).not_to_be_in_viewport()
    page.locator(".primary-toggle:visible").tap()
    expect(link).to_be_in_viewport()
    link.tap()
    page.wait_for_url("**/notebooks/1-*")
    page.evaluate("MathJax.startup.promise")
    expect(page.locator("article mjx-container > svg").first).to_be_visible()
    solution = page.locator("details.pp-solution").first
    content = solution.locator("> :not(summary)").first
    expect(content).to_be_hidden()
    solution.locator("> summary").tap()
    expect(content).to_be_visible()
    assert page.evaluate(_OVERFLOW) <= 0


@pytest.mark.parametrize("theme", THEMES)
def test_search_finds_a_chapter(visit, site, theme):
    page = visit(site / FRONT, phone=True, color_scheme=theme)
    page.locator(".bd-header-article .search-button__button").tap()
    page.locator("input[type=search]:visible").fill("lynx")
    page.keyboard.press("Enter")
    result = page.locator('#search-results a[href*="notebooks/1-"]').first
    expect(result).to_be_visible()
    page.wait_for_load_state("networkidle")
    assert page.evaluate(_OVERFLOW) <= 0
    result.tap()
    page.wait_for_url("**/notebooks/1-*")
