// A click on a heading sorts its table. What is n/a stays last in either direction.
const key = (cell) => {
  const text = cell.textContent.trim();
  if (text === "n/a") return null;
  const number = Number(cell.dataset.value ?? text);
  return text === "" || Number.isNaN(number) ? text : number;
};
const compare = (a, b) =>
  typeof a === "number" && typeof b === "number" ? a - b : String(a).localeCompare(String(b), "en", { numeric: true });

for (const table of document.querySelectorAll("table")) {
  const headings = [...table.tHead.rows[0].cells];
  const body = table.tBodies[0];
  if (body.rows.length < 2) continue;
  headings.forEach((heading, column) => {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    heading.addEventListener("click", () => {
      const sign = heading.ariaSort === "ascending" ? -1 : 1;
      for (const other of headings) other.ariaSort = null;
      heading.ariaSort = sign > 0 ? "ascending" : "descending";
      const rows = [...body.rows].map((row) => [key(row.cells[column]), row]);
      rows.sort(([a], [b]) => (a === null || b === null ? (a === null) - (b === null) : sign * compare(a, b)));
      body.append(...rows.map(([, row]) => row));
    });
  });
}

// The Explorer needs its server. On a page that was opened from disk, a link to it gives the command instead.
const views = document.querySelectorAll('a[href^="./index.html"]');
if (location.protocol === "file:" && views.length) {
  const folder = decodeURIComponent(location.pathname.replace(/\/[^/]*$/, "")).replace(/^\/(?=[A-Za-z]:)/, "");
  const word = /^[\w/.:+-]+$/.test(folder) ? folder : `'${folder.replaceAll("'", "'\\''")}'`;
  for (const command of document.querySelectorAll(".command")) command.textContent = `bmcr explore ${word}`;
  document.getElementById("from-disk").hidden = false;
  const dialog = document.querySelector("dialog");
  for (const link of views) {
    const view = link.hash;
    link.href = "#from-disk";
    link.addEventListener("click", (event) => {
      event.preventDefault();
      dialog.querySelector(".address").textContent = `http://127.0.0.1:8642/${view}`;
      dialog.showModal();
    });
  }
}
