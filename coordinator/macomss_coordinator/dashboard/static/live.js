// Keeps the part of a page that has data-live (a number of seconds) up to date, by fetching the page again.
(async () => {
  let region = document.querySelector("[data-live]");
  let shown = region?.outerHTML;
  let pressed = false; // a button that is replaced between press and release gets no click
  addEventListener("pointerdown", () => (pressed = true));
  for (const end of ["pointerup", "pointercancel", "contextmenu"]) addEventListener(end, () => (pressed = false));

  function swap(fresh) {
    const focused = region.contains(document.activeElement) ? document.activeElement : null;
    const opened = [...region.querySelectorAll("details[open]")].map((details) => details.id);
    const scrolled = [...region.querySelectorAll(".scroll")].map((box) => [box.scrollLeft, box.scrollTop]);
    if (fresh.dataset.announce !== region.dataset.announce) {
      document.getElementById("announcer").textContent = fresh.dataset.announce;
    }
    shown = fresh.outerHTML;
    region.replaceWith(fresh);
    region = fresh;
    for (const id of opened) document.getElementById(id)?.setAttribute("open", "");
    region.querySelectorAll(".scroll").forEach((box, place) => box.scrollTo(...(scrolled[place] ?? [0, 0])));
    if (focused) {
      const same = (other) => (focused.id ? other.id === focused.id : other.isEqualNode(focused));
      [...region.querySelectorAll(focused.tagName)].find(same)?.focus({ preventScroll: true });
    }
  }

  async function refresh() {
    const options = { headers: { "Macomss-Refresh": "1" }, signal: AbortSignal.timeout(20000) };
    const response = await fetch(location.href, options);
    if (response.redirected) return location.assign(response.url); // the visit has ended
    if (!response.ok) throw new Error(response.statusText);
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    const fresh = page.getElementById(region.id);
    const selection = getSelection();
    const reading = !selection.isCollapsed && region.contains(selection.anchorNode);
    document.title = page.title;
    if (fresh.outerHTML !== shown && !pressed && !reading) swap(fresh);
  }

  while (region?.dataset.live) {
    await new Promise((resume) => setTimeout(resume, 1000 * region.dataset.live));
    if (document.hidden) continue;
    document.getElementById("connection").hidden = await refresh().then(() => true, () => false);
  }
})();
