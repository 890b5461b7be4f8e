// Summaries of search results are fetched, which a page opened from disk may not do.
if (location.protocol === "file:") DOCUMENTATION_OPTIONS.SHOW_SEARCH_SUMMARY = false;

// Whatever scrolls sideways must be within the keyboard's reach.
function markScrollers() {
  const wide = ".math, pre, .pst-scrollable-table-container, .output, mjx-container, .sig";
  for (const element of document.querySelectorAll(`article :is(${wide})`)) {
    if (element.scrollWidth > element.clientWidth) element.tabIndex = 0;
  }
}

// A formula that is cut off can look complete. So it shrinks to fit, as far as it stays legible.
function letFormulasShrink() {
  for (const svg of document.querySelectorAll("article mjx-container > svg")) {
    svg.style.maxWidth = "100%";
    svg.style.minWidth = `calc(0.65 * ${svg.getAttribute("width")})`;
  }
}

addEventListener("load", async () => {
  await globalThis.MathJax?.startup?.promise;
  letFormulasShrink();
  markScrollers();
});
addEventListener("resize", markScrollers);
addEventListener("toggle", markScrollers, true);
