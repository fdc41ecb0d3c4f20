// The console works without this file. It adds two things: parts of a page that keep themselves current, and Copy.
"use strict";

const refreshEvery = 2000;

// refresh loads the page again and swaps in the parts that are marked data-live, for as long as there are any.
async function refresh() {
  const parts = document.querySelectorAll("[data-live]");
  if (parts.length === 0) return;
  if (!document.hidden) {
    try {
      const answer = await fetch(location.href);
      if (answer.status === 401) return location.reload();
      if (answer.ok) {
        const page = new DOMParser().parseFromString(await answer.text(), "text/html");
        parts.forEach((part) => swap(part, page.getElementById(part.id)));
      }
    } catch {
      // The gateway is away. The next round tries again.
    }
  }
  setTimeout(refresh, refreshEvery);
}

// swap leaves a part alone while text in it is selected, and keeps the keyboard's place.
function swap(part, fresh) {
  const selection = getSelection();
  if (!fresh || part.isEqualNode(fresh) || (!selection.isCollapsed && part.contains(selection.anchorNode))) return;
  const focused = part.contains(document.activeElement) ? document.activeElement : null;
  part.replaceWith(fresh);
  if (focused) {
    const twins = [...fresh.querySelectorAll(focused.tagName)];
    twins.find((twin) => twin.id === focused.id && twin.href === focused.href)?.focus({ preventScroll: true });
  }
}

setTimeout(refresh, refreshEvery / 4);

for (const button of navigator.clipboard ? document.querySelectorAll("[data-copy]") : []) {
  button.hidden = false;
  button.addEventListener("click", async () => {
    await navigator.clipboard.writeText(document.getElementById(button.dataset.copy).textContent);
    button.textContent = "Copied";
  });
}
