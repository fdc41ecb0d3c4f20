// The console works without JavaScript. This file adds live updates of parts of a page, and the Copy buttons.
"use strict";

const refreshEvery = 2000;

// A framed console has a session cookie of its own. This header tells the gateway to use it.
const frameHeaders = window.top === window ? {} : { "Ringback-Framed": "1" };

// refresh reloads the page in the background and replaces the elements marked data-live, until there are none.
async function refresh() {
  const parts = document.querySelectorAll("[data-live]");
  if (parts.length === 0) return;
  if (!document.hidden) {
    try {
      const response = await fetch(location.href, { headers: frameHeaders });
      if (response.status === 401) return location.reload();
      if (response.ok) {
        const page = new DOMParser().parseFromString(await response.text(), "text/html");
        parts.forEach((part) => swap(part, page.getElementById(part.id)));
      }
    } catch {
      // The gateway is unavailable. The next iteration tries again.
    }
  }
  setTimeout(refresh, refreshEvery);
}

// swap replaces an element unless text in it is selected, and preserves the keyboard focus.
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
