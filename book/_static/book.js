// Whatever scrolls sideways must be within the keyboard's reach.
function markScrollers() {
  const wide = ".math, pre, .pst-scrollable-table-container, .output, .pp-claims td, .sig";
  for (const element of document.querySelectorAll(`article :is(${wide})`)) {
    if (element.scrollWidth > element.clientWidth) element.tabIndex = 0;
  }
}

addEventListener("load", async () => {
  await globalThis.MathJax?.startup?.promise;
  markScrollers();
});
addEventListener("resize", markScrollers);
addEventListener("toggle", markScrollers, true);
