
// A click on a heading sorts by its column: numbers from the largest, and names from A. Blank cells stay last.
for (const table of document.querySelectorAll("table[data-sortable]")) {
  const headings = [...table.tHead.rows[0].cells], body = table.tBodies[0];
  const names = new Intl.Collator(document.documentElement.lang);
  headings.forEach((heading, column) => {
    const numeric = [...body.rows].some(row => "order" in row.cells[column].dataset);
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    button.onclick = () => {
      const before = heading.getAttribute("aria-sort");
      const sign = (before ? before === "ascending" : numeric) ? -1 : 1;
      const blank = cell => numeric && !("order" in cell.dataset);
      const compare = (a, b) => blank(a) - blank(b) ||
        sign * (numeric ? a.dataset.order - b.dataset.order : names.compare(a.textContent, b.textContent));
      body.append(...[...body.rows].sort((a, b) => compare(a.cells[column], b.cells[column])));
      headings.forEach(other => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", sign < 0 ? "descending" : "ascending");
    };
  });
}
