// The explorer of a page's matrices. Names reach the page only as text nodes, never as markup.
(() => {
  "use strict";
  const SVG = "http://www.w3.org/2000/svg";
  const MISSING_CODE = 65535;
  const MATRIX = { left: 130, top: 28, size: 480, width: 620, height: 606 };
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
  const region = () => byId("region").selectedIndex - 1;
  const chosenTest = () => statistic().tests[byId("rule").selectedIndex - 1];

  function offer(id, labels) {
    const select = byId(id);
    const before = select.selectedOptions[0]?.text;
    select.replaceChildren(...labels.map((label) => new Option(label)));
    select.selectedIndex = Math.max([...select.options].findIndex((option) => option.text === before), 0);
  }

  function offerChoices() {
    const ruleBefore = byId("rule").value;
    offer("estimator", set().estimators.map((own) => own.label));
    offer("statistic", estimator().statistics.map((own) => own.label));
    offer("rule", ["a size of at least", ...statistic().tests.map((test) => `${test.label} at most`)]);
    offer("region", ["Strongest edges", ...set().names]);
    if (byId("rule").value !== ruleBefore) resetThreshold();
  }

  function resetThreshold() {
    byId("threshold").value = chosenTest() ? 0.05 : 0;
  }

  // Values

  function valueOf(packed, first, second) {
    if (first === second) return NaN;
    packed.array ??= new Uint16Array(Uint8Array.from(atob(packed.codes), (c) => c.charCodeAt(0)).buffer);
    const [low, high] = first < second ? [first, second] : [second, first];
    const code = packed.array[(low * (2 * set().names.length - low - 1)) / 2 + high - low - 1];
    if (code === MISSING_CODE) return NaN;
    const value = packed.low + code * packed.step;
    return packed.log ? 10 ** value : value;
  }

  // Returns a function that gives an edge's value, NaN if it has none, and null if the threshold hides it.
  function thresholded() {
    const { values } = statistic();
    const test = chosenTest();
    const threshold = Number(byId("threshold").value);
    return (first, second) => {
      const value = valueOf(values, first, second);
      const passes = test ? valueOf(test.values, first, second) <= threshold : Math.abs(value) >= threshold;
      return passes || Number.isNaN(value) ? value : null;
    };
  }

  function thresholdInWords() {
    const threshold = Number(byId("threshold").value);
    if (chosenTest()) return `Edges with ${chosenTest().label} ≤ ${threshold}`;
    return threshold > 0 ? `Edges with a size of at least ${threshold}` : "All edges, without a threshold";
  }

  function colourScale() {
    const palette = data.palettes[statistic().colours];
    const [low, high] = statistic().range;
    return (value) => palette[Math.round(Math.min(Math.max((value - low) / (high - low), 0), 1) * (palette.length - 1))];
  }

  const written = (value) => (Number.isNaN(value) ? "n/a" : value.toFixed(Math.abs(value) < 100 ? 3 : 1));
  const writtenP = (p) => (Number.isNaN(p) ? "n/a" : p < 0.001 ? p.toExponential(1) : p.toPrecision(2));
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
    order.forEach((first, row) =>
      order.forEach((second, column) => {
        const value = shown(first, second);
        context.fillStyle = value === null ? "#ffffff" : Number.isNaN(value) ? "#c9ccd1" : colour(value);
        context.fillRect(column * cell, row * cell, cell, cell);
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
    order.forEach((own, row) => {
      if (order.length <= MAX_NAMED) label(top + (row + 0.5) * cell, names[own]);
      if (networks[own] === networks[order[row + 1]]) return;
      const [from, to] = [start * cell, (row + 1) * cell];
      add(svg, "rect", { x: left - 8, y: top + from, width: 6, height: to - from, fill: colours[own] });
      add(svg, "path", { d: `M${left},${top + to}h${size}M${left + to},${top}v${size}`, stroke: "#333", "stroke-width": 0.5 });
      if (order.length > MAX_NAMED) label(top + (from + to) / 2, networks[own] === "n/a" ? "Regions" : networks[own]);
      start = row + 1;
    });
  }

  function drawColourBar(svg) {
    const palette = data.palettes[statistic().colours];
    const { left, top, size } = MATRIX;
    const [y, width] = [top + size + 14, size / palette.length];
    palette.forEach((fill, index) => add(svg, "rect", { x: left + index * width, y, width: width + 0.5, height: 14, fill }));
    const [low, high] = statistic().range;
    ["start", "middle", "end"].forEach((anchor, index) => {
      const value = Number((low + (index * (high - low)) / 2).toPrecision(2));
      add(svg, "text", { x: left + (index * size) / 2, y: y + 34, "text-anchor": anchor }, value);
    });
    add(svg, "text", { x: left + size / 2, y: y + 52, "text-anchor": "middle" }, `${shortened(statistic().label, 44)} (${statistic().unit})`);
    add(svg, "text", { id: "stated-threshold", x: left + size / 2, y: y + 74, "text-anchor": "middle", fill: "#444" }, thresholdInWords());
  }

  function drawMatrix() {
    const svg = byId("matrix");
    const { left, top, size, width, height } = MATRIX;
    clear(svg, width, height);
    add(svg, "text", { x: left, y: 17, "font-weight": "bold" }, `${estimator().label}: ${statistic().label}`);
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
    for (const { first, second } of edges) [first, second].forEach((own) => degrees[own]++);
    const named = [];
    for (const own of [...places.keys()].sort((a, b) => degrees[b] - degrees[a])) {
      const [x, y] = places[own];
      if (named.some((other) => Math.hypot(x - other[0], y - other[1]) < 0.9 * RING.fontSize)) continue;
      named.push(places[own]);
      const side = x < centre[0] ? -1 : 1;
      const angle = (Math.atan2(side * (y - centre[1]), side * (x - centre[0])) * 180) / Math.PI;
      const style = { "font-size": RING.fontSize, "text-anchor": side < 0 ? "end" : "start", fill: degrees[own] ? "#000" : "#777" };
      const placement = { x: 8 * side, y: 3, transform: `translate(${x} ${y}) rotate(${angle})` };
      add(svg, "text", { class: "name", ...placement, ...style }, shortened(set().names[own], RING.letters));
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
        add(svg, "path", { class: "edge", d, fill: "none", stroke: colour(value), "stroke-width": 1.3, opacity: 0.8 });
      }
    }
    places.forEach((place, own) => {
      if (!place) return;
      const r = own === region() ? 7 : places.length > 120 ? 2.5 : 4;
      const dot = add(svg, "circle", { cx: place[0], cy: place[1], r, fill: set().colours[own], stroke: own === region() ? "#000" : "#fff" });
      add(dot, "title", {}, set().names[own]);
      dot.addEventListener("click", () => pick(own));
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
  }

  function redraw() {
    offerChoices();
    drawMatrix();
    drawBrain();
    byId("readout").textContent = HINT;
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
    const { label, values, interval, tests } = statistic();
    const parts = [`${label} ${written(valueOf(values, first, second))}`];
    if (interval.length) parts.push(`95% interval ${interval.map((limit) => written(valueOf(limit, first, second))).join(" to ")}`);
    parts.push(...tests.map((test) => `${test.label} = ${writtenP(valueOf(test.values, first, second))}`));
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

  function pick(own) {
    byId("region").selectedIndex = own + 1;
    drawBrain();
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
    const name = `${estimator().label}-${statistic().label}`.replace(/[^\w-]+/g, "-");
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

  offer("set", data.sets.map((own) => own.label));
  byId("set").parentElement.hidden = data.sets.length === 1;
  for (const id of ["set", "estimator", "statistic"]) byId(id).addEventListener("change", redraw);
  byId("rule").addEventListener("change", () => (resetThreshold(), redraw()));
  byId("threshold").addEventListener("input", redraw);
  byId("region").addEventListener("change", drawBrain);
  byId("matrix").addEventListener("pointermove", pointWithMouse);
  byId("matrix").addEventListener("click", (event) => pointWithMouse(event) && pick(set().order[cursor.row]));
  byId("matrix").addEventListener("keydown", pointWithKeys);
  byId("save-svg").addEventListener("click", () => save(new Blob([figureMarkup()], { type: "image/svg+xml" }), "svg"));
  byId("save-png").addEventListener("click", savePng);
  redraw();
})();
