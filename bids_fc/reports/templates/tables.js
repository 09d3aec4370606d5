// Sorts a table by the column whose heading is pressed. Missing values stay at the end.
for (const button of document.querySelectorAll(".sortable th button")) {
  button.addEventListener("click", () => {
    const heading = button.parentElement;
    const body = heading.closest("table").tBodies[0];
    const ascending = heading.getAttribute("aria-sort") !== "ascending";
    for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");

    const textOf = (row) => row.cells[heading.cellIndex].textContent.trim();
    const numberOf = (row) => Number(textOf(row).replaceAll(",", ""));
    const compare = (a, b) =>
      numberOf(a) - numberOf(b) || textOf(a).localeCompare(textOf(b), "en", { numeric: true });
    const isMissing = (row) => Number(textOf(row) === "n/a");
    const rows = [...body.rows].sort((a, b) => isMissing(a) - isMissing(b) || (ascending ? 1 : -1) * compare(a, b));
    body.append(...rows);
  });
}
