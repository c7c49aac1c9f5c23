// The explorer's behaviour. `content` comes from content.py. A label reaches the document only as
// textContent, and plotly's markup only through `plotText`.
"use strict";

const FIRST_AXES = 8; // of the objectives, and of the variables; the reader can add the others
const MOST_LISTED = 300; // rows of a table or a list; the CSV has them all
const MOST_SVG_POINTS = 1000; // beyond these, WebGL draws the scatter plot
const MOST_INTEGER_TICKS = 12;
const AXIS_WIDTH = 76; // pixels; with less room than this, the axes scroll sideways
const PICKED_COLOUR = "#e4002b";
const VIRIDIS = ["#440154", "#3b528b", "#21918c", "#5ec962", "#d8e219"];
const PLOT_OPTIONS = { responsive: true, displayModeBar: false };

const byId = (id) => document.getElementById(id);
const scatter = byId("scatter");
const parallel = byId("parallel");
const columns = content.columns.map((column, id) => ({ ...column, id, ...extent(column.values) }));
const withRole = (role) => columns.filter((column) => column.role === role);
const objectives = withRole("objective");
const variables = withRole("variable");
const constraints = withRole("constraint");
const allRows = content.index.map((_, row) => row);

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
const colourScale = (top) => VIRIDIS.map((colour, i) => [(top * i) / (VIRIDIS.length - 1), colour]);

function choiceTicks(column, asTick = plotText) {
  if (!column.choices) return {};
  return {
    tickvals: column.choices.map((_, position) => position),
    ticktext: column.choices.map((choice) => asTick(choice, 16)),
  };
}

function drawScatter() {
  const [across, up, colour] = ["across", "up", "colour"].map(chosen);
  const selected = selectedRows();
  const isSelected = new Set(selected);
  const isLarge = allRows.length > MOST_SVG_POINTS;
  const trace = (rows, marker) => ({
    type: isLarge ? "scattergl" : "scatter",
    mode: "markers",
    x: rows.map((row) => across.values[row]),
    y: rows.map((row) => up.values[row]),
    customdata: rows,
    hoverinfo: "x+y",
    marker: { size: isLarge ? 5 : 8, ...marker },
  });
  const traces = [
    trace(allRows.filter((row) => !isSelected.has(row)), { color: "#ddd" }),
    trace(selected, {
      color: selected.map((row) => colour.values[row]),
      colorscale: colourScale(1),
      cmin: colour.low,
      cmax: colour.high,
      showscale: colour !== across && colour !== up,
      colorbar: {
        title: { text: plotText(title(colour), 40), side: "right" },
        thickness: 10,
        ...choiceTicks(colour),
      },
    }),
    trace(picked === null ? [] : [picked], { color: PICKED_COLOUR, size: 14, symbol: "diamond" }),
  ];
  const axis = (column) => ({
    title: { text: plotText(title(column), 44) },
    automargin: true,
    zeroline: false,
    exponentformat: "e",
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

function dimension(column) {
  const span = column.high - column.low;
  const padding = span > 0 ? 0 : Math.abs(column.low) / 10 || 1;
  const hasFewLevels = span <= MOST_INTEGER_TICKS && column.values.every(Number.isInteger);
  return {
    name: String(column.id),
    label: plotText(title(column), 22),
    values: column.values,
    range: [column.low - padding, column.high + padding],
    constraintrange: structuredClone(filters.get(column)),
    tickformat: `.${digitsOf(column, 3)}~g`,
    tickvals: hasFewLevels ? Array.from({ length: span + 1 }, (_, i) => column.low + i) : undefined,
    ...choiceTicks(column, shortened), // plotly writes these ticks as plain text
  };
}

function drawParallel() {
  // Lines take the lower part of the colour scale, and the picked one its top.
  const colour = chosen("colour");
  const top = 0.9;
  const shade = (row) => (top * (colour.values[row] - colour.low)) / (colour.high - colour.low || 1);
  const trace = {
    type: "parcoords",
    dimensions: axes.map(dimension),
    labelangle: -25,
    labelfont: { size: 12 },
    tickfont: { size: 11 },
    line: {
      color: allRows.map((row) => (row === picked ? 1 : shade(row))),
      colorscale: [...colourScale(top), [1, PICKED_COLOUR]],
      cmin: 0,
      cmax: 1,
    },
    unselected: { line: { color: "#ddd", opacity: 0.4 } },
  };
  const margin = { l: 70, r: 100, t: 95, b: 30 };
  const leastWidth = AXIS_WIDTH * (axes.length - 1) + margin.l + margin.r;
  const width = Math.max(byId("scroller").clientWidth, leastWidth);
  byId("axis-count").textContent = `Choose the axes (${axes.length} of ${columns.length} shown)`;
  return Plotly.react(parallel, [trace], { margin, width }, { displayModeBar: false });
}

function drawAll() {
  listAxes();
  return Promise.all([drawScatter(), drawParallel()]);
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

/** Read the order of the axes and their ranges, after the reader has dragged either. */
function onAxisDragged() {
  const dimensions = parallel.data[0].dimensions;
  axes = dimensions.map(({ name }) => columns[name]);
  filters.clear();
  for (const { name, constraintrange: range } of dimensions) {
    if (range?.length) filters.set(columns[name], Array.isArray(range[0]) ? range : [range]);
  }
  drawScatter();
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
  parallel.on("plotly_restyle", onAxisDragged);
  scatter.on("plotly_selected", onBoxDrawn);
  scatter.on("plotly_click", onPointClicked);
  window.addEventListener("resize", drawParallel);
}

start().then(() => document.body.classList.add("ready"));
