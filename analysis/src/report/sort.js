"use strict";

// Numbers sort by value, before any text. Empty cells stay last in both directions.
function compareCells(a, b, direction) {
  const empty = (a.textContent === "") - (b.textContent === "");
  if (empty !== 0) return empty;
  const value = (cell) => Number((cell.dataset.n ?? "inf").replace("inf", "Infinity"));
  const [x, y] = [value(a), value(b)];
  if (x !== y) return x < y ? -direction : direction;
  return direction * a.textContent.localeCompare(b.textContent, "en", { numeric: true });
}

document.addEventListener("click", (event) => {
  const header = event.target.closest("th");
  if (header === null) return;
  const direction = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of header.parentElement.children) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", direction === 1 ? "ascending" : "descending");
  const body = header.closest("table").tBodies[0];
  const column = header.cellIndex;
  const rows = [...body.rows];
  rows.sort((a, b) => compareCells(a.cells[column], b.cells[column], direction));
  body.append(...rows);
});
