// The tables, and what a click on a peak does.

const unpacked = new Map();

function embeddedBytes(number) {
  if (!unpacked.has(number)) {
    const text = atob(document.getElementById(`embedded-${number}`).textContent);
    const packed = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) packed[i] = text.charCodeAt(i);
    const stream = new Response(packed).body.pipeThrough(new DecompressionStream("gzip"));
    unpacked.set(number, new Response(stream).arrayBuffer().then((buffer) => new Uint8Array(buffer)));
  }
  return unpacked.get(number);
}

function signed(value) {
  return String(value).replace(/^-/, "−");
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const direction = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const key = (row) => row.cells[heading.cellIndex].dataset.value ?? row.cells[heading.cellIndex].textContent;
  const compare = heading.classList.contains("text")
    ? (a, b) => a.localeCompare(b, undefined, { numeric: true })
    : (a, b) => a - b;
  body.append(...[...body.rows].sort((a, b) => direction * compare(key(a), key(b))));
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
}

// As a plain table for a word processor, and as tabbed text for anything else.
function copyTable(listing, button) {
  const isWanted = (box) => (part) => !part.classList.contains("extra") || listing.querySelector(box).checked;
  const rows = [...listing.querySelector("table").rows].filter(isWanted(".more-rows"));
  const table = document.createElement("table");
  table.style.borderCollapse = "collapse";
  const lines = rows.map((row) => {
    const copy = table.insertRow();
    const cells = [...row.cells].filter(isWanted(".more-columns"));
    for (const cell of cells) {
      const own = copy.appendChild(document.createElement(cell.tagName));
      own.textContent = cell.textContent;
      own.style.cssText = `padding:1pt 5pt;text-align:${cell.classList.contains("text") ? "left" : "right"}`;
      if (row === rows[0]) own.style.borderTop = "1px solid black";
      if (row === rows[0] || row === rows.at(-1)) own.style.borderBottom = "1px solid black";
    }
    return cells.map((cell) => cell.textContent).join("\t");
  });
  const fill = (event) => {
    event.clipboardData.setData("text/html", `<meta charset="utf-8">${table.outerHTML}`);
    event.clipboardData.setData("text/plain", lines.join("\n"));
    event.preventDefault();
  };
  // Unlike navigator.clipboard, this is also allowed in a notebook's frame.
  document.addEventListener("copy", fill);
  button.textContent = document.execCommand("copy") ? "Copied" : "Not allowed";
  document.removeEventListener("copy", fill);
  setTimeout(() => { button.textContent = "Copy table"; }, 2000);
}

function explore(section, data, hasViewer) {
  const explorer = section.querySelector(".explorer");
  const figure = data.plot && window.DecompressionStream ? section.querySelector(".values") : null;
  const rows = section.querySelectorAll("tr[data-peak]");
  let chosen;

  function choose(peak) {
    chosen = peak;
    for (const row of rows) {
      if (row.dataset.peak === peak) row.setAttribute("aria-current", "true");
      else row.removeAttribute("aria-current");
    }
    section.viewer?.go(peak);
    if (figure) plotSubjects(figure, data.plot, peak);
  }

  if (figure) figure.hidden = false;
  for (const element of section.querySelectorAll(".scripted")) element.hidden = false;
  if (!figure && !hasViewer) section.querySelector(".hint")?.remove();
  section.querySelector(".copy")?.addEventListener("click", ({ target }) => copyTable(target.closest(".listing"), target));
  for (const row of rows) {
    row.addEventListener("click", () => {
      choose(row.dataset.peak);
      explorer.scrollIntoView({ block: "nearest" });
    });
    row.addEventListener("keydown", (event) => event.key === "Enter" && row.click());
  }
  choose(rows[0]?.dataset.peak);
  if (!hasViewer) return;

  // A viewer takes time and graphics memory, so it starts when it comes into sight.
  section.classList.add("viewing");
  section.querySelector(".canvas").hidden = false;
  new IntersectionObserver((entries, observer) => {
    if (!entries.some((entry) => entry.isIntersecting)) return;
    observer.disconnect();
    section.viewer = new Viewer(section.querySelector(".viewer"), data.viewer);
    section.viewer.go(chosen);
  }).observe(section);
}

for (const heading of document.querySelectorAll(".sortable th")) {
  heading.addEventListener("click", () => sortBy(heading));
}
const hasViewer = canView();
document.querySelectorAll(".contrast").forEach((section, index) => explore(section, REPORT.contrasts[index], hasViewer));
