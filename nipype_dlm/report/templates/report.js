"use strict";

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const direction = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const compare = (a, b) =>
    "value" in a.dataset ? a.dataset.value - b.dataset.value : a.textContent.localeCompare(b.textContent);
  const column = heading.cellIndex;
  body.append(...[...body.rows].sort((a, b) => direction * compare(a.cells[column], b.cells[column])));
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
}

function choose(section, peak) {
  for (const figure of section.querySelectorAll(".slices")) figure.hidden = figure.dataset.peak !== peak;
  for (const row of section.querySelectorAll("tr[data-peak]")) {
    if (row.dataset.peak === peak) row.setAttribute("aria-current", "true");
    else row.removeAttribute("aria-current");
  }
}

for (const heading of document.querySelectorAll(".sortable th")) {
  heading.addEventListener("click", () => sortBy(heading));
}
for (const section of document.querySelectorAll(".contrast")) {
  choose(section, section.querySelector(".slices").dataset.peak);
  for (const row of section.querySelectorAll("tr[data-peak]")) {
    row.addEventListener("click", () => choose(section, row.dataset.peak));
    row.addEventListener("keydown", (event) => event.key === "Enter" && row.click());
  }
}
