// The explorer of a page's matrices. Names reach the page only as text nodes, never as markup.
(() => {
  "use strict";
  const SVG = "http://www.w3.org/2000/svg";
  const MISSING_CODE = -32768;
  const RUNGS_IN_DECADE = 1800;
  const MATRIX = { left: 130, top: 46, size: 480, width: 630, height: 642 };
  const CONTROLS = ["set", "estimator", "statistic", "rule"];
  const BRAIN_WIDTH = 470;
  const MAX_DRAWN_EDGES = 150;
  const MAX_NAMED = 24;
  const RING = { margin: 96, fontSize: 8, letters: 20 };
  const HINT = "Point at an edge, or focus the matrix and use the arrow keys. Click or press Enter to pick its row's region.";

  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("explorer-data").textContent);
  const cursor = { row: 0, column: 1 };
  let cursorBox;

  // What is chosen

  const set = () => data.sets[byId("set").selectedIndex];
  const estimator = () => set().estimators[byId("estimator").selectedIndex];
  const statistic = () => estimator().statistics[byId("statistic").selectedIndex];
  const region = () => set().names.indexOf(byId("region").value);
  const chosenTest = () => statistic().tests[byId("rule").selectedIndex - 1];
  // A threshold holds only for the quantity that it was set for.
  const thresholdedQuantity = () => [statistic().label, statistic().unit, byId("rule").value].join("\n");
  let quantityOfThreshold;

  function offer(id, options) {
    const select = byId(id);
    const before = select.value;
    select.replaceChildren(...options.map((option) => (option instanceof Option ? option : new Option(option))));
    select.selectedIndex = Math.max([...select.options].findIndex((option) => option.value === before), 0);
  }

  // Each region starts with its network, so that typing either into the list or into the search finds it.
  function offerRegions() {
    const { names, networks, order } = set();
    const sought = byId("search").value.trim().toLowerCase();
    const labelled = order.map((index) => new Option((networks[index] === "n/a" ? "" : `${networks[index]}: `) + names[index], names[index]));
    const found = labelled.filter((option) => option.text.toLowerCase().includes(sought));
    offer("region", [new Option(found.length ? "Strongest edges" : "No region is found", ""), ...found]);
  }

  function offerChoices() {
    offer("estimator", set().estimators.map((choice) => choice.label));
    offer("statistic", estimator().statistics.map((choice) => choice.label));
    offer("rule", ["a size of at least", ...statistic().tests.map((test) => `${test.label} at most`)]);
    offerRegions();
    const largest = Math.max(...statistic().range.map(Math.abs));
    const limits = chosenTest() ? { max: 1, step: 0.01 } : { max: "", step: Number(`1e${Math.floor(Math.log10(largest / 5))}`) };
    Object.assign(byId("threshold"), limits);
    if (quantityOfThreshold !== thresholdedQuantity()) byId("threshold").value = chosenTest() ? 0.05 : 0;
    quantityOfThreshold = thresholdedQuantity();
  }

  // It is null unless the field holds a p or a size.
  function threshold() {
    const value = byId("threshold").valueAsNumber;
    return value >= 0 && !(chosenTest() && value > 1) ? value : null;
  }

  // The choices stay with the page's entry in the history, for when the reader comes back to it.
  function rememberChoices() {
    const typed = Object.fromEntries(["search", "threshold", "region"].map((id) => [id, byId(id).value]));
    history.replaceState({ ...Object.fromEntries(CONTROLS.map((id) => [id, byId(id).value])), ...typed }, "");
  }

  function restoreChoices(choices) {
    for (const id of [...CONTROLS, "search", "region", "threshold"]) {
      const control = byId(id);
      if (!control.options || [...control.options].some((option) => option.value === choices[id])) control.value = choices[id];
      offerChoices();
    }
  }

  // Values

  // A code is a sign, and a rung on the ladder 1.000, 1.005 … 9.995 × 10^lowest, 1.000 × 10^(lowest + 1) and so on.
  function decoded({ codes, lowest }) {
    const sizes = new Map([[0, 0]]);
    return Float64Array.from(new Int16Array(Uint8Array.from(atob(codes), (c) => c.charCodeAt(0)).buffer), (code) => {
      const rung = Math.abs(code) - 1;
      const digits = 1000 + 5 * (rung % RUNGS_IN_DECADE);
      if (!sizes.has(rung + 1)) sizes.set(rung + 1, Number(`${digits}e${lowest - 3 + Math.floor(rung / RUNGS_IN_DECADE)}`));
      return code === MISSING_CODE ? NaN : Math.sign(code) * sizes.get(rung + 1);
    });
  }

  function valueOf(packed, first, second) {
    if (first === second) return NaN;
    packed.array ??= decoded(packed);
    const [low, high] = first < second ? [first, second] : [second, first];
    return packed.array[(low * (2 * set().names.length - low - 1)) / 2 + high - low - 1];
  }

  // Returns a function that gives an edge's value, NaN if it has none, and null if the threshold hides it.
  function thresholded() {
    const { values } = statistic();
    const [test, limit] = [chosenTest(), threshold()];
    return (first, second) => {
      const value = valueOf(values, first, second);
      const passes = limit === null || (test ? valueOf(test.values, first, second) <= limit : Math.abs(value) >= limit);
      return passes || Number.isNaN(value) ? value : null;
    };
  }

  function thresholdInWords() {
    if (chosenTest() && threshold() !== null) return `Edges with ${chosenTest().label} ≤ ${threshold()}`;
    return threshold() > 0 ? `Edges with a size of at least ${threshold()}` : "All edges, without a threshold";
  }

  function colourScale() {
    const palette = data.palettes[statistic().colours];
    const [low, high] = statistic().range;
    return (value) => palette[Math.round(Math.min(Math.max((value - low) / (high - low), 0), 1) * (palette.length - 1))];
  }

  // It is empty for an edge that is sound.
  function doubtOf(first, second) {
    const code = statistic().statuses && valueOf(statistic().statuses, first, second);
    return code ? data.statuses[code] : "";
  }

  // A value on a rung that ends in 5 lay at or above it, so it is rounded up.
  const rounded = (value, digits) => Number((value * (1 + 1e-9)).toPrecision(digits));
  const written = (value) => (Number.isNaN(value) ? "n/a" : Math.abs(value) >= 1000 ? String(rounded(value, 3)) : rounded(value, 3).toPrecision(3));

  // It has two digits, unless it would then seem to reach the threshold or the usual level when it does not.
  function writtenP(p) {
    if (Number.isNaN(p)) return "n/a";
    const short = Number((p * (1 - 1e-9)).toPrecision(2));
    const misleads = [0.05, chosenTest() && threshold()].some((limit) => limit && short <= limit && limit < p);
    const digits = misleads ? 3 : 2;
    const value = misleads ? rounded(p, 3) : short;
    return p < 0.001 ? value.toExponential(digits - 1) : value.toPrecision(digits);
  }

  const shortened = (name, length) => (name.length <= length ? name : `…${name.slice(1 - length)}`);

  // Drawing

  function add(parent, tag, attributes, text) {
    const element = document.createElementNS(SVG, tag);
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    if (text !== undefined) element.textContent = text;
    parent.append(element);
    return element;
  }

  function clear(svg, width, height) {
    svg.replaceChildren();
    svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
    svg.setAttribute("font-family", "sans-serif");
    svg.setAttribute("font-size", 13);
  }

  function matrixImage() {
    const { order } = set();
    const [shown, colour] = [thresholded(), colourScale()];
    const cell = Math.ceil(1000 / order.length);
    const canvas = Object.assign(document.createElement("canvas"), { width: cell * order.length, height: cell * order.length });
    const context = canvas.getContext("2d");
    const dot = Math.max(Math.round(cell / 4), 2);
    order.forEach((first, row) =>
      order.forEach((second, column) => {
        const value = shown(first, second);
        context.fillStyle = value === null ? "#ffffff" : Number.isNaN(value) ? "#c9ccd1" : colour(value);
        context.fillRect(column * cell, row * cell, cell, cell);
        if (value === null || Number.isNaN(value) || !doubtOf(first, second)) return;
        context.fillStyle = "#000000";
        context.fillRect((column + 0.5) * cell - dot / 2, (row + 0.5) * cell - dot / 2, dot, dot);
      }),
    );
    return canvas.toDataURL();
  }

  function drawAxis(svg) {
    const { order, names, networks, colours } = set();
    const { left, top, size } = MATRIX;
    const cell = size / order.length;
    let lastLabel = -Infinity;
    const label = (y, text) => {
      if (y - lastLabel < 17) return;
      add(svg, "text", { x: left - 12, y: y + 4, "text-anchor": "end" }, shortened(text, 13));
      lastLabel = y;
    };
    let start = 0;
    order.forEach((node, row) => {
      if (order.length <= MAX_NAMED) label(top + (row + 0.5) * cell, names[node]);
      if (networks[node] === networks[order[row + 1]]) return;
      const [from, to] = [start * cell, (row + 1) * cell];
      add(svg, "rect", { x: left - 8, y: top + from, width: 6, height: to - from, fill: colours[node] });
      add(svg, "path", { d: `M${left},${top + to}h${size}M${left + to},${top}v${size}`, stroke: "#333", "stroke-width": 0.5 });
      if (order.length > MAX_NAMED) label(top + (from + to) / 2, networks[node] === "n/a" ? "Regions" : networks[node]);
      start = row + 1;
    });
  }

  function drawColourBar(svg) {
    const palette = data.palettes[statistic().colours];
    const { left, top, size } = MATRIX;
    const [y, width] = [top + size + 14, size / palette.length];
    palette.forEach((fill, index) => add(svg, "rect", { x: left + index * width, y, width: width + 0.5, height: 14, fill }));
    const [low, high] = statistic().range;
    const values = (statistic().values.array ??= decoded(statistic().values));
    // A size was rounded down by up to one rung, which must not count as lying below the bar.
    const isClipped = [values.some((value) => value < low - 0.005 * Math.abs(low) * (low > 0)), false, values.some((value) => value > high)];
    ["start", "middle", "end"].forEach((anchor, index) => {
      const [x, value] = [left + (index * size) / 2, Number((low + (index * (high - low)) / 2).toPrecision(2))];
      add(svg, "text", { x, y: y + 34, "text-anchor": anchor }, isClipped[index] ? `${index ? "≥" : "≤"} ${value}` : value);
      if (isClipped[index]) add(svg, "path", { class: "clipped", d: `M${x},${y}v14l${index ? 12 : -12},-7z`, fill: palette.at(index ? -1 : 0) });
    });
    const { label, meaning, unit, statuses } = statistic();
    const below = (down, attributes, text) => add(svg, "text", { x: left + size / 2, y: y + down, "text-anchor": "middle", ...attributes }, text);
    below(52, {}, `${shortened(meaning || label, 60)} (${unit})`);
    below(72, { id: "stated-threshold", fill: "#444" }, thresholdInWords());
    if (statuses) below(92, { id: "stated-doubts", fill: "#444" }, "Black dots and dashed lines: flagged edges");
  }

  function drawMatrix() {
    const svg = byId("matrix");
    const { left, top, size, width, height } = MATRIX;
    clear(svg, width, height);
    add(svg, "text", { x: 4, y: 17, "font-weight": "bold" }, `${data.whose}, ${estimator().label}: ${statistic().label}`);
    add(svg, "text", { x: 4, y: 35, "font-size": 11, fill: "#444" }, set().label);
    add(svg, "image", { id: "cells", x: left, y: top, width: size, height: size, href: matrixImage() });
    drawAxis(svg);
    drawColourBar(svg);
    cursorBox = add(svg, "rect", { fill: "none", stroke: "#000", "stroke-width": 2, "pointer-events": "none" });
  }

  function drawnEdges() {
    const [shown, count, picked] = [thresholded(), set().names.length, region()];
    const edges = [];
    for (let first = 0; first < count; first++) {
      for (let second = first + 1; second < count; second++) {
        const value = picked < 0 || first === picked || second === picked ? shown(first, second) : null;
        if (value !== null && !Number.isNaN(value)) edges.push({ first, second, value });
      }
    }
    const sign = statistic().colours === "viridis_r" ? -1 : 1;
    edges.sort((a, b) => sign * (Math.abs(a.value) - Math.abs(b.value)));
    return { total: edges.length, edges: picked < 0 ? edges.slice(-MAX_DRAWN_EDGES) : edges };
  }

  // Where not all names fit, those of the regions with the most drawn edges win.
  function nameRing(svg, places, centre, edges) {
    const degrees = places.map(() => 0);
    for (const { first, second } of edges) [first, second].forEach((node) => degrees[node]++);
    const named = [];
    for (const node of [...places.keys()].sort((a, b) => degrees[b] - degrees[a])) {
      const [x, y] = places[node];
      if (named.some((other) => Math.hypot(x - other[0], y - other[1]) < 0.9 * RING.fontSize)) continue;
      named.push(places[node]);
      const side = x < centre[0] ? -1 : 1;
      const angle = (Math.atan2(side * (y - centre[1]), side * (x - centre[0])) * 180) / Math.PI;
      const style = { "font-size": RING.fontSize, "text-anchor": side < 0 ? "end" : "start", fill: degrees[node] ? "#000" : "#777" };
      const placement = { x: 8 * side, y: 3, transform: `translate(${x} ${y}) rotate(${angle})` };
      add(svg, "text", { class: "name", ...placement, ...style }, shortened(set().names[node], RING.letters));
    }
  }

  function drawView(svg, view, box, edges) {
    const isRing = !view.sides;
    const [west, south, east, north] = isRing ? [-1, -1, 1, 1].map((sign) => sign * Math.hypot(...view.points[0])) : view.bounds;
    const margins = 2 * (isRing ? RING.margin : 12);
    const scale = Math.min((box.width - margins) / (east - west || 1), (box.height - margins) / (north - south || 1));
    const [x0, y0] = [box.x + box.width / 2 - (scale * (west + east)) / 2, box.y + box.height / 2 + (scale * (south + north)) / 2];
    const places = view.points.map((point) => point && [x0 + scale * point[0], y0 - scale * point[1]]);
    const transform = `translate(${x0} ${y0}) scale(${scale} ${-scale})`;
    if (view.outline) add(svg, "path", { d: view.outline, transform, fill: "none", stroke: "#aab0b8", "stroke-width": 0.6 / scale });

    const colour = colourScale();
    for (const { first, second, value } of edges) {
      if (places[first] && places[second]) {
        // On a ring, a straight edge between neighbours would hide behind their dots.
        const bend = [x0, y0].map((centre, axis) => centre + 0.35 * (places[first][axis] + places[second][axis] - 2 * centre));
        const d = `M${places[first]}${isRing ? `Q${bend} ` : "L"}${places[second]}`;
        const dashes = doubtOf(first, second) ? { "stroke-dasharray": "3 3" } : {};
        add(svg, "path", { class: "edge", d, fill: "none", stroke: colour(value), "stroke-width": 1.3, opacity: 0.8, ...dashes });
      }
    }
    places.forEach((place, node) => {
      if (!place) return;
      const r = node === region() ? 7 : places.length > 120 ? 2.5 : 4;
      const dot = add(svg, "circle", { cx: place[0], cy: place[1], r, fill: set().colours[node], stroke: node === region() ? "#000" : "#fff" });
      add(dot, "title", {}, set().names[node]);
      dot.addEventListener("click", () => pick(node));
    });
    if (isRing) nameRing(svg, places, [x0, y0], edges);
    [...view.sides].forEach((side, index) =>
      add(svg, "text", { x: box.x + (index ? box.width - 14 : 4), y: box.y + box.height - 4, fill: "#666" }, side),
    );
  }

  function drawBrain() {
    const svg = byId("brain");
    const { total, edges } = drawnEdges();
    const half = BRAIN_WIDTH / 2;
    const boxes =
      set().views.length === 1
        ? [{ x: 0, y: 28, width: BRAIN_WIDTH, height: BRAIN_WIDTH }]
        : [
            { x: 0, y: 28, width: BRAIN_WIDTH, height: 270 },
            { x: 0, y: 300, width: half, height: 260 },
            { x: half, y: 300, width: half, height: 260 },
          ];
    clear(svg, BRAIN_WIDTH, MATRIX.height);
    const title = region() < 0 ? `The strongest ${edges.length} of ${total} edges` : `${shortened(set().names[region()], 44)}: ${total} edges`;
    add(svg, "text", { x: 4, y: 17, "font-weight": "bold" }, title);
    set().views.forEach((view, index) => drawView(svg, view, boxes[index], edges));
    listPartners(edges);
  }

  // What is known of an edge, as pairs of a heading and a text.
  function factsOf(first, second) {
    const { label, values, interval, tests, statuses } = statistic();
    const limits = interval.map((limit) => written(valueOf(limit, first, second))).join(" to ");
    return [
      [label, written(valueOf(values, first, second))],
      ...(limits ? [["95% interval", limits]] : []),
      ...tests.map((test) => [test.label, writtenP(valueOf(test.values, first, second))]),
      ...(statuses ? [["status", doubtOf(first, second) || "ok"]] : []),
    ];
  }

  // The picked region's drawn edges, strongest first.
  function listPartners(edges) {
    const { names, networks } = set();
    const table = document.createElement("table");
    byId("partners").replaceChildren(table);
    byId("partners").hidden = region() < 0 || !edges.length;
    if (byId("partners").hidden) return;
    const rows = [...edges].reverse().map(({ first, second }) => {
      const partner = first === region() ? second : first;
      const network = networks.some((name) => name !== "n/a") ? [["Network", networks[partner]]] : [];
      return [[`Partners of ${names[region()]}`, names[partner]], ...network, ...factsOf(first, second)];
    });
    const cell = (tag, text) => Object.assign(document.createElement(tag), { textContent: text });
    table.createTHead().insertRow().append(...rows[0].map(([heading]) => cell("th", heading)));
    const body = table.createTBody();
    for (const row of rows) body.insertRow().append(...row.map(([, text]) => cell("td", text)));
  }

  function redraw() {
    offerChoices();
    drawMatrix();
    drawBrain();
    const expected = chosenTest() ? "A p lies between 0 and 1" : "A size is 0 or more";
    byId("threshold").setAttribute("aria-invalid", threshold() === null);
    byId("readout").textContent = threshold() === null ? `${expected}, so no threshold is applied.` : HINT;
    rememberChoices();
  }

  // Pointing and picking

  function pointAt(row, column) {
    const { order, names } = set();
    const inside = (index) => Math.min(Math.max(index, 0), order.length - 1);
    Object.assign(cursor, { row: inside(row), column: inside(column) });
    const cell = MATRIX.size / order.length;
    const box = { x: MATRIX.left + cursor.column * cell - 1, y: MATRIX.top + cursor.row * cell - 1, width: cell + 2, height: cell + 2 };
    for (const [name, value] of Object.entries(box)) cursorBox.setAttribute(name, value);

    const [first, second] = [order[cursor.row], order[cursor.column]];
    const parts = factsOf(first, second).map(([heading, text]) => `${heading}${heading === "95% interval" ? "" : " ="} ${text}`);
    const heading = Object.assign(document.createElement("strong"), { textContent: `${names[first]} – ${names[second]}` });
    byId("readout").replaceChildren(heading, document.createElement("br"), parts.join("; "));
  }

  function pointWithMouse(event) {
    const box = byId("cells").getBoundingClientRect();
    const [down, across] = [(event.clientY - box.top) / box.height, (event.clientX - box.left) / box.width];
    const isInside = Math.min(down, across) >= 0 && Math.max(down, across) < 1;
    if (isInside) pointAt(Math.floor(down * set().order.length), Math.floor(across * set().order.length));
    return isInside;
  }

  function pointWithKeys(event) {
    const move = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] }[event.key];
    const stride = event.shiftKey ? 10 : 1;
    if (move) pointAt(cursor.row + stride * move[0], cursor.column + stride * move[1]);
    else if (event.key === "Enter") pick(set().order[cursor.row] ?? 0);
    else return;
    event.preventDefault();
  }

  function pick(index) {
    byId("search").value = "";
    offerRegions();
    byId("region").value = set().names[index];
    drawBrain();
    rememberChoices();
  }

  // The first region that is found is shown at once.
  function search() {
    offerRegions();
    if (byId("search").value.trim() && region() < 0 && byId("region").length > 1) byId("region").selectedIndex = 1;
    redraw();
  }

  // Saving

  function figureMarkup() {
    const svg = document.createElementNS(SVG, "svg");
    svg.setAttribute("width", MATRIX.width + BRAIN_WIDTH);
    svg.setAttribute("height", MATRIX.height);
    add(svg, "rect", { width: "100%", height: "100%", fill: "#fff" });
    for (const [id, x, width] of [["matrix", 0, MATRIX.width], ["brain", MATRIX.width, BRAIN_WIDTH]]) {
      const copy = byId(id).cloneNode(true);
      copy.querySelector("[pointer-events]")?.remove();
      for (const [name, value] of Object.entries({ x, width, height: MATRIX.height })) copy.setAttribute(name, value);
      svg.append(copy);
    }
    return new XMLSerializer().serializeToString(svg);
  }

  function save(blob, extension) {
    const name = [data.whose, set().label, estimator().label, statistic().label].join(" ").replace(/[^\p{L}\p{N}+-]+/gu, "_");
    Object.assign(document.createElement("a"), { href: URL.createObjectURL(blob), download: `${name}.${extension}` }).click();
  }

  async function savePng() {
    const image = new Image();
    image.src = `data:image/svg+xml,${encodeURIComponent(figureMarkup())}`;
    await image.decode();
    const canvas = Object.assign(document.createElement("canvas"), { width: 3 * image.width, height: 3 * image.height });
    canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
    canvas.toBlob((blob) => save(blob, "png"));
  }

  offer("set", data.sets.map((choice) => choice.label));
  byId("set").parentElement.hidden = data.sets.length === 1;
  for (const id of [...CONTROLS, "region"]) byId(id).addEventListener("change", redraw);
  byId("threshold").addEventListener("input", redraw);
  byId("search").addEventListener("input", search);
  addEventListener("hashchange", rememberChoices);
  byId("matrix").addEventListener("pointermove", pointWithMouse);
  byId("matrix").addEventListener("click", (event) => pointWithMouse(event) && pick(set().order[cursor.row]));
  byId("matrix").addEventListener("keydown", pointWithKeys);
  byId("save-svg").addEventListener("click", () => save(new Blob([figureMarkup()], { type: "image/svg+xml" }), "svg"));
  byId("save-png").addEventListener("click", savePng);
  offerChoices();
  if (history.state) restoreChoices(history.state);
  redraw();
})();
