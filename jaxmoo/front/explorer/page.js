// The explorer's behaviour. `content` comes from content.py. A label reaches the document only as
// textContent, and plotly's markup only through `plotText`.
"use strict";

const FIRST_AXES = 8; // of the objectives, and of the variables; the reader can add the others
const MOST_LISTED = 300; // rows of a table or a list; the CSV has them all
const MOST_LIVE_POINTS = 1000; // of more, the lines are redrawn only when a drag ends
const MOST_SVG_POINTS = 1000; // WebGL draws more of them sooner, even where it is emulated
const N_TICKS = 6; // on a numeric axis, about
const MOST_CHOICE_TICKS = 20; // more labels would overlap
const PICKED_COLOUR = "#e4002b";
const FILTERED_OUT_COLOUR = "#e2e2e2";
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [216, 226, 25]];
const PLOT_OPTIONS = { responsive: true, displayModeBar: false };

const byId = (id) => document.getElementById(id);
const scatter = byId("scatter");
const parallel = new ParallelCoordinates(byId("parallel"), onAxisFiltered, onAxisMoved);
const columns = content.columns.map((column, id) => ({ ...column, id, ...extent(column.values) }));
const withRole = (role) => columns.filter((column) => column.role === role);
const objectives = withRole("objective");
const variables = withRole("variable");
const constraints = withRole("constraint");
const allRows = content.index.map((_, row) => row);
const usesWebGL = allRows.length > MOST_SVG_POINTS && element("canvas").getContext("webgl") !== null;

let axes = []; // the columns of the parallel coordinates, from left to right
const filters = new Map(); // a column's allowed intervals, each [low, high]
let picked = null; // the row that was clicked

// Text

function element(tag, text = "") {
  const node = document.createElement(tag);
  node.textContent = text;
  return node;
}

/** Cut a long label in its middle, since names differ at their ends. */
function shortened(text, length) {
  const letters = [...text];
  const half = Math.floor(length / 2);
  if (letters.length > length) letters.splice(half, letters.length - 2 * half, "…");
  return letters.join("");
}

/** Shorten a label, and keep plotly from reading it as markup. */
function plotText(text, length) {
  const short = shortened(text, length);
  return short.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function title(column) {
  if (column.role !== "objective") return column.name;
  return `${column.name} (${content.maximize[column.id] ? "max" : "min"})`;
}

function formatted(value, digits = 6) {
  if (Number.isNaN(value)) return "unknown";
  if (!Number.isFinite(value)) return value > 0 ? "∞" : "-∞";
  return String(Number.isInteger(value) ? value : Number(value.toPrecision(digits)));
}

/** The significant digits that tell a column's values apart, and `extra` more. */
function digitsOf(column, extra) {
  const size = Math.max(Math.abs(column.low), Math.abs(column.high));
  const shared = column.high > column.low ? Math.log10(size / (column.high - column.low)) : 0;
  return Math.min(Math.max(Math.ceil(shared), 0) + extra, 16);
}

function entry(column, row) {
  const value = column.values[row];
  return column.choices ? column.choices[value] : formatted(value, digitsOf(column, 5));
}

// The selection

function extent(values) {
  const finite = values.filter(Number.isFinite);
  if (!finite.length) return { low: 0, high: 0 };
  return {
    low: finite.reduce((a, b) => Math.min(a, b)),
    high: finite.reduce((a, b) => Math.max(a, b)),
  };
}

function selectedRows() {
  const tests = [...filters];
  const isInside = (value, intervals) => intervals.some(([low, high]) => low <= value && value <= high);
  return allRows.filter((row) =>
    tests.every(([column, intervals]) => isInside(column.values[row], intervals)));
}

function otherRows(rows) {
  const given = new Set(rows);
  return allRows.filter((row) => !given.has(row));
}

const pickedRows = () => (picked === null ? [] : [picked]);

function selectionAsCsv() {
  const quoted = (text) => `"${text.replaceAll('"', '""')}"`;
  const cell = (column, row) => {
    const value = column.values[row];
    if (column.cells) return quoted(column.cells[value]);
    return Number.isNaN(value) ? "" : String(value);
  };
  const header = ["", ...columns.map((column) => quoted(column.header))];
  const rows = selectedRows().map((row) =>
    [content.index[row], ...columns.map((column) => cell(column, row))]);
  return [header, ...rows].map((cells) => `${cells.join(",")}\r\n`).join("");
}

function download() {
  const byteOrderMark = "\ufeff"; // without it, Excel does not read the file as UTF-8
  const link = element("a");
  link.href = URL.createObjectURL(new Blob([byteOrderMark, selectionAsCsv()], { type: "text/csv" }));
  link.download = "selection.csv";
  link.click();
}

// The plots

const chosen = (id) => columns[byId(id).value];
const rgb = (channels) => `rgb(${channels.map(Math.round)})`;

/** The colour of a row's value, as plotly's scale gives it to the row's marker. */
function shade(column, row) {
  const span = column.high - column.low;
  const share = span > 0 ? (column.values[row] - column.low) / span : 0.5;
  const position = share * (VIRIDIS.length - 1);
  const below = Math.min(Math.floor(position), VIRIDIS.length - 2);
  const [from, to] = VIRIDIS.slice(below, below + 2);
  return rgb(from.map((channel, i) => channel + (position - below) * (to[i] - channel)));
}

function choiceTicks(column) {
  if (!column.choices) return {};
  return {
    tickvals: column.choices.map((_, position) => position),
    ticktext: column.choices.map((choice) => plotText(choice, 16)),
  };
}

function drawScatter() {
  const [across, up, colour] = ["across", "up", "colour"].map(chosen);
  const selected = selectedRows();
  const trace = (rows, marker) => ({
    type: usesWebGL ? "scattergl" : "scatter",
    mode: "markers",
    x: rows.map((row) => across.values[row]),
    y: rows.map((row) => up.values[row]),
    customdata: rows,
    hoverinfo: "x+y",
    marker: { size: allRows.length > MOST_SVG_POINTS ? 5 : 8, ...marker },
  });
  const traces = [
    trace(otherRows(selected), { color: FILTERED_OUT_COLOUR }),
    trace(selected, {
      color: selected.map((row) => colour.values[row]),
      colorscale: VIRIDIS.map((channels, i) => [i / (VIRIDIS.length - 1), rgb(channels)]),
      cmin: colour.low,
      cmax: colour.high,
      showscale: colour !== across && colour !== up,
      colorbar: {
        title: { text: plotText(title(colour), 40), side: "right" },
        thickness: 10,
        ...choiceTicks(colour),
      },
    }),
    trace(pickedRows(), { color: PICKED_COLOUR, size: 14, symbol: "diamond" }),
  ];
  const axis = (column) => ({
    title: { text: plotText(title(column), 44), standoff: 12 },
    automargin: true,
    zeroline: false,
    exponentformat: "e",
    hoverformat: `.${digitsOf(column, 3)}~g`,
    ...choiceTicks(column),
  });
  const layout = {
    xaxis: axis(across),
    yaxis: axis(up),
    margin: { l: 60, r: 10, t: 20, b: 50 },
    dragmode: "select",
    selections: [],
    hovermode: "closest",
    showlegend: false,
  };
  byId("count").textContent = `${selected.length} of ${allRows.length} points`;
  return Plotly.react(scatter, traces, layout, PLOT_OPTIONS);
}

/** Pairs of a value and its text: a categorical's choices, or else round numbers. */
function axisTicks(column) {
  if (column.choices) {
    const stride = Math.ceil(column.choices.length / MOST_CHOICE_TICKS);
    const ticks = column.choices.map((choice, position) => [position, shortened(choice, 12)]);
    return ticks.filter(([position]) => position % stride === 0);
  }
  const tick = (value) => [value, formatted(value, digitsOf(column, 3))];
  if (column.high === column.low) return [tick(column.low)];
  const isWhole = column.values.every(Number.isInteger);
  const leastStep = Math.max((column.high - column.low) / N_TICKS, isWhole ? 1 : 0);
  const decade = 10 ** Math.floor(Math.log10(leastStep));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= leastStep);
  const first = Math.ceil(column.low / step);
  const count = Math.floor(column.high / step) - first + 1;
  return Array.from({ length: count }, (_, i) => tick((first + i) * step));
}

function asAxis(column) {
  const isConstant = column.high === column.low;
  const padding = isConstant ? Math.abs(column.low) || 1 : 0; // puts the one value in the middle
  const end = (value) => (column.choices || isConstant ? "" : formatted(value, digitsOf(column, 3)));
  return {
    title: shortened(title(column), 22),
    values: column.values,
    low: column.low - padding,
    high: column.high + padding,
    ends: [end(column.low), end(column.high)],
    ticks: axisTicks(column),
    intervals: filters.get(column) ?? [],
  };
}

function drawParallel(withLines = true) {
  const colour = chosen("colour");
  const selected = selectedRows();
  const hairline = 1 / window.devicePixelRatio; // a canvas draws wider lines far more slowly
  const layers = [
    { rows: otherRows(selected), colourOf: () => FILTERED_OUT_COLOUR, width: hairline },
    { rows: selected, colourOf: (row) => shade(colour, row), width: hairline },
    { rows: pickedRows(), colourOf: () => PICKED_COLOUR, width: 2.5 },
  ];
  byId("axis-count").textContent = `Choose the axes (${axes.length} of ${columns.length} shown)`;
  parallel.drawAxes(axes.map(asAxis));
  if (withLines) parallel.drawLines(layers);
}

function drawAll() {
  listAxes();
  drawParallel();
  return drawScatter();
}

function listAxes() {
  const wanted = byId("search").value.toLowerCase();
  const matches = columns.filter((column) => column.name.toLowerCase().includes(wanted));
  const boxes = matches.slice(0, MOST_LISTED).map((column) => {
    const box = Object.assign(element("input"), { type: "checkbox", checked: axes.includes(column) });
    box.onchange = () => {
      axes = box.checked ? [...axes, column] : axes.filter((other) => other !== column);
      filters.delete(column); // a filter that cannot be seen would mislead
      drawAll();
    };
    const label = element("label", column.name);
    label.prepend(box);
    return label;
  });
  if (matches.length > MOST_LISTED) boxes.push(element("em", "Search to find the others."));
  byId("axes").replaceChildren(...boxes);
}

// The clicked point

function table(caption, rows) {
  const node = element("table");
  node.append(element("caption", caption));
  const rest = rows.length > MOST_LISTED ? [[`and ${rows.length - MOST_LISTED} more`, ""]] : [];
  for (const cells of [...rows.slice(0, MOST_LISTED), ...rest]) {
    node.insertRow().append(...cells.map((text) => element("td", text)));
  }
  node.hidden = !rows.length;
  return node;
}

/** The rates are those of the objective on the upright axis, or else of the first. */
function rateTables(row) {
  if (!content.tradeOffs) return [element("p", "This result has no trade-off rates.")];
  const own = chosen("up").role === "objective" ? chosen("up") : objectives[0];
  const slopes = objectives
    .filter((other) => other !== own)
    .map((other) => [other.name, formatted(content.tradeOffs[row][own.id][other.id], 4)]);
  const prices = (content.shadowPrices?.[row][own.id] ?? [])
    .map((price, j) => [constraints[j].name, formatted(price, 4)]);
  return [
    table(`Change in ${own.name} per unit more of`, slopes),
    table(`Gain in ${own.name} per unit of room in`, prices),
  ];
}

function describePicked() {
  if (picked === null) return;
  const rowsOf = (list) => list.map((column) => [title(column), entry(column, picked)]);
  byId("picked").textContent = `Point ${content.index[picked]}`;
  byId("tables").replaceChildren(
    table("Objectives", rowsOf([...objectives, ...withRole("error")])),
    table("Design", rowsOf(variables)),
    table("Constraints", rowsOf(constraints)),
    ...rateTables(picked),
  );
}

// Events

function onAxisFiltered(position, intervals, isFinal) {
  if (intervals.length) filters.set(axes[position], intervals);
  else filters.delete(axes[position]);
  drawParallel(isFinal || allRows.length <= MOST_LIVE_POINTS);
  if (isFinal) drawScatter();
}

function onAxisMoved(from, to) {
  const [moved] = axes.splice(from, 1);
  axes.splice(to, 0, moved);
  drawParallel();
}

function onBoxDrawn(event) {
  if (!event?.range) return;
  for (const [column, ends] of [[chosen("across"), event.range.x], [chosen("up"), event.range.y]]) {
    filters.set(column, [[Math.min(...ends), Math.max(...ends)]]);
    if (!axes.includes(column)) axes.push(column);
  }
  setTimeout(drawAll); // once plotly has finished with its own selection
}

function onPointClicked(event) {
  picked = event.points[0].customdata;
  describePicked();
  setTimeout(drawAll);
}

async function start() {
  byId("summary").textContent = content.summary.join(" ");
  if (!allRows.length) {
    byId("main").hidden = true;
    byId("empty").hidden = false;
    return;
  }
  const varying = variables.filter((column) => column.high > column.low);
  axes = [objectives, varying.length ? varying : variables].flatMap((list) => list.slice(0, FIRST_AXES));
  const plottable = [...objectives, ...variables].slice(0, MOST_LISTED);
  const firstChoices = { across: 0, up: 1, colour: objectives.length > 2 ? 2 : 0 };
  for (const [id, position] of Object.entries(firstChoices)) {
    byId(id).append(...plottable.map((column) => new Option(title(column), column.id)));
    byId(id).selectedIndex = position;
    byId(id).onchange = () => {
      describePicked();
      drawAll();
    };
  }
  byId("reset").onclick = () => {
    filters.clear();
    drawAll();
  };
  byId("download").onclick = download;
  byId("search").oninput = listAxes;
  await drawAll();
  scatter.on("plotly_selected", onBoxDrawn);
  scatter.on("plotly_click", onPointClicked);
  window.addEventListener("resize", () => drawParallel());
}

start().then(() => document.body.classList.add("ready"));
