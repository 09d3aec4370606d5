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

// Copies the methods with their references. Where the browser forbids that, they are left selected.
document.getElementById("copy-methods")?.addEventListener("click", async () => {
  const methods = document.getElementById("methods-text");
  let isCopied = true;
  try {
    await navigator.clipboard.writeText(methods.innerText);
  } catch {
    getSelection().selectAllChildren(methods);
    isCopied = document.execCommand("copy");
  }
  document.getElementById("copied").textContent = isCopied ? "Copied." : "The text is selected, for you to copy.";
});

// Paper cannot be unfolded, so it gets everything.
addEventListener("beforeprint", () => {
  const folded = [...document.querySelectorAll("details:not([open])")];
  for (const details of folded) details.open = true;
  addEventListener("afterprint", () => folded.forEach((details) => (details.open = false)), { once: true });
});
