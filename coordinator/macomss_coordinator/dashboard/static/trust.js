// Sorts, filters and pages the table of scores. Only one page of its rows is in the document at a time.
(() => {
  const report = document.getElementById("trust");
  if (!report) return;
  const part = (name) => document.getElementById(`trust-${name}`);
  const [body, later] = report.querySelectorAll("tbody");
  const rows = [...body.rows, ...later.rows].map((element) => ({
    element,
    texts: [...element.cells].map((cell) => cell.textContent),
    verdict: element.lastElementChild.className,
  }));
  later.remove();
  const size = Number(report.dataset.page);
  const collator = new Intl.Collator(undefined, { numeric: true });
  const keys = {
    text: (row, place) => row.texts[place],
    number: (row, place) => parseFloat(row.texts[place].replaceAll(",", "")),
    verdict: (row) => row.verdict,
  };
  let start = 0;
  let printing = false;

  function show(from) {
    const column = part("column").value.trim().toLowerCase();
    const [site, verdict] = [part("site").value, part("verdict").value];
    const found = rows.filter(
      (row) =>
        row.texts[0].toLowerCase().includes(column) &&
        (!site || row.texts[1] === site) &&
        (!verdict || row.verdict === verdict),
    );
    if (from < 0 || (from > 0 && from >= found.length)) return;
    start = from;
    const end = printing ? found.length : Math.min(start + size, found.length);
    body.replaceChildren(...found.slice(start, end).map((row) => row.element));
    const [first, last, total] = [start + 1, end, found.length].map((count) => count.toLocaleString("en"));
    part("count").textContent = found.length ? `${first} to ${last} of ${total}` : "No row matches";
    // Not `disabled`, which would drop the keyboard's focus.
    part("back").setAttribute("aria-disabled", start === 0);
    part("on").setAttribute("aria-disabled", end === found.length);
  }

  function sort(button) {
    const heading = button.parentElement;
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    report.querySelector("[aria-sort]").removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    for (const row of rows) row.key = keys[button.dataset.sort](row, heading.cellIndex);
    rows.sort(({ key: a }, { key: b }) => {
      if (typeof a === "string") return sign * collator.compare(a, b);
      return isNaN(a) || isNaN(b) ? isNaN(a) - isNaN(b) : sign * (a - b); // unmeasured rows stay last
    });
    show(0);
  }

  for (const button of report.querySelectorAll("[data-sort]")) button.addEventListener("click", () => sort(button));
  for (const name of ["column", "site", "verdict"]) part(name).addEventListener("input", () => show(0));
  part("back").addEventListener("click", () => show(start - size));
  part("on").addEventListener("click", () => show(start + size));
  // Paper has no next page to click, so it gets every row that the filters leave.
  let resumed = 0;
  addEventListener("beforeprint", () => {
    if (!printing) resumed = start;
    printing = true;
    show(0);
  });
  addEventListener("afterprint", () => {
    printing = false;
    show(resumed);
  });
  show(0);
})();
