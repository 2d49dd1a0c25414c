// The linked maps. Plotly draws only points: it reads markup in text, so the user's text goes into the page
// as text nodes instead. A "row" indexes the table; a "point" indexes the shuffled order of drawing.
"use strict";

const LISTED = 8; // lines in each ranking
const TOOLTIP_COLUMNS = 12;
const ARRAYS = { int32: Int32Array, float32: Float32Array, float64: Float64Array };

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent, (_, value) => (value.base64 ? unpack(value) : value));
const rowCount = data.order.length;
const plots = [];
const state = {
  color: data.columns[data.color],
  selected: new Uint8Array(rowCount),
  count: 0,
  touched: null,
  groups: new Int32Array(rowCount), // 0 for the rest, else the number of a kept group
  groupCount: 0,
};

function unpack({ dtype, base64 }) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new ARRAYS[dtype](bytes.buffer);
}

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

const inDrawingOrder = (values) => values.map((_, point) => values[data.order[point]]);
const rounded = (value) => String(Number.isInteger(value) ? value : Number(value.toPrecision(4)));
const percent = (share) => `${Math.round(100 * share)}%`;

// Colours

function extent(values) {
  const known = values.filter(Number.isFinite);
  return [known.reduce((a, b) => Math.min(a, b), Infinity), known.reduce((a, b) => Math.max(a, b), -Infinity)];
}

/** Colours as numbers on a scale, which Plotly takes far faster than a colour name for each point. */
function markerColors(column) {
  if (!column) return { color: data.palette[0] };
  const steps = column.labels ? data.palette : data.scale;
  const [low, high] = extent(column.values);
  const position = column.labels
    ? (code) => (code < 0 ? -1 : code % steps.length)
    : (value) => (Number.isFinite(value) ? ((value - low) / (high - low || 1)) * (steps.length - 1) : -1);
  return {
    color: inDrawingOrder(Float32Array.from(column.values, position)),
    colorscale: [data.missing, ...steps].map((color, i) => [i / steps.length, color]),
    cmin: -1,
    cmax: steps.length - 1,
  };
}

function legendOf(column) {
  if (!column) return [];
  if (!column.labels) {
    const ramp = element("span", { className: "ramp", style: `background: linear-gradient(90deg, ${data.scale})` });
    const [low, high] = extent(column.values).map(rounded);
    return [low, ramp, high];
  }
  if (column.labels.length > data.palette.length) {
    return [`${column.labels.length.toLocaleString("en")} labels; colours repeat. Hover over a point for its label.`];
  }
  const entry = (label, code) => {
    const swatch = element("span", { className: "swatch", style: `background: ${data.palette[code] ?? data.missing}` });
    const onclick = () => select(Uint8Array.from(column.values, (value) => value === code));
    return element("button", { onclick }, swatch, label);
  };
  return [...column.labels.map(entry), ...(column.values.includes(-1) ? [entry("(missing)", -1)] : [])];
}

function recolor(column) {
  Object.assign(state, { color: column, touched: null });
  byId("legend").replaceChildren(...legendOf(column));
  const marker = { size: data.diameter, ...markerColors(column) };
  plots.forEach((plot) => Plotly.restyle(plot, { marker: [{ ...marker }] }));
}

// Maps

async function addMap({ x, y }, plot) {
  const trace = {
    type: "scattergl",
    mode: "markers",
    x: inDrawingOrder(x),
    y: inDrawingOrder(y),
    hoverinfo: "none",
    marker: { size: data.diameter, ...markerColors(state.color) },
    unselected: { marker: { color: data.missing, opacity: 0.25 } },
  };
  const layout = {
    xaxis: { visible: false },
    yaxis: { visible: false, scaleanchor: "x" },
    margin: { l: 4, r: 4, t: 4, b: 4 },
    dragmode: "lasso",
    hovermode: "closest",
  };
  await Plotly.newPlot(plot, [trace], layout, { displayModeBar: false, scrollZoom: true });
  // Plotly also fires these two when a script changes a map, so heed only the map that the user has touched.
  plot.addEventListener("pointerdown", () => (state.touched = plot), { capture: true });
  plot.on("plotly_selected", (event) => state.touched === plot && event && lasso(plot, event.points));
  plot.on("plotly_deselect", () => state.touched === plot && clearSelection());
  plot.on("plotly_hover", ({ points, event }) => showTooltip(data.order[points[0].pointIndex], event));
  plot.on("plotly_unhover", () => (byId("tooltip").hidden = true));
}

function relayout(change) {
  state.touched = null;
  plots.forEach((plot) => Plotly.relayout(plot, { ...change }));
}

function cellText({ labels, values, feature }, row) {
  const value = values[row];
  if (labels) return labels[value] ?? "(missing)";
  if (Number.isNaN(value)) return "(missing)";
  return feature ? rounded(value) : String(Number(value.toPrecision(15)));
}

function showTooltip(row, { clientX, clientY }) {
  const shown = new Set(data.columns.slice(0, TOOLTIP_COLUMNS));
  if (state.color) shown.add(state.color);
  const lines = [...shown].map((column) => element("div", {}, `${column.name}: ${cellText(column, row)}`));
  const tooltip = byId("tooltip");
  tooltip.replaceChildren(element("strong", {}, `Row ${row + 1}`), ...lines);
  tooltip.hidden = false;
  const fitsRight = clientX + 14 + tooltip.offsetWidth < innerWidth;
  tooltip.style.left = `${fitsRight ? clientX + 14 : clientX - 14 - tooltip.offsetWidth}px`;
  tooltip.style.top = `${Math.max(0, Math.min(clientY + 14, innerHeight - tooltip.offsetHeight))}px`;
}

// Selection

function lasso(plot, points) {
  const selected = new Uint8Array(rowCount);
  for (const { pointIndex } of points) selected[data.order[pointIndex]] = 1;
  select(selected, plot);
}

function clearSelection() {
  select(new Uint8Array(rowCount));
}

/** Light up the selected rows in every map but `source`, whose lasso has done so already. */
function select(selected, source) {
  const points = [];
  data.order.forEach((row, point) => selected[row] && points.push(point));
  Object.assign(state, { selected, count: points.length, touched: points.length ? source : null });
  for (const plot of plots.filter((plot) => plot !== state.touched)) {
    Plotly.update(plot, { selectedpoints: [points.length ? points : null] }, { selections: [] });
  }
  describeSelection();
}

function describeSelection() {
  const { selected, count, groupCount } = state;
  byId("count").textContent = `${count.toLocaleString("en")} of ${rowCount.toLocaleString("en")} rows selected`;
  byId("groups").textContent = groupCount ? `Groups kept for the download: ${groupCount}` : "";
  byId("clear").disabled = byId("keep").disabled = !count;
  byId("forget").disabled = !groupCount;
  byId("download").disabled = !count && !groupCount;

  const features = count ? rankFeatures(data.columns.filter((column) => column.feature), selected) : [];
  const labels = count ? rankLabels(data.columns.filter((column) => column.labels), selected) : [];
  const signed = (gap) => (gap > 0 ? "+" : "") + gap.toFixed(2);
  fillTable("features", features, (f) => [f.name, rounded(f.theirs), rounded(f.rest), signed(f.gap)]);
  fillTable("labels", labels, (label) => [label.name, percent(label.theirs), percent(label.rest)]);
}

function fillTable(id, ranking, cellsOf) {
  const line = (entry) => element("tr", {}, ...cellsOf(entry).map((text) => element("td", { title: text }, text)));
  byId(id).replaceChildren(...ranking.slice(0, LISTED).map(line));
}

// The next prior

/** The kept groups, and the selection as one more. */
const allGroups = () => state.groups.map((group, row) => (state.selected[row] ? state.groupCount + 1 : group));

function keepGroup() {
  Object.assign(state, { groups: allGroups(), groupCount: state.groupCount + 1 });
  clearSelection();
}

function forgetGroups() {
  Object.assign(state, { groups: new Int32Array(rowCount), groupCount: 0 });
  describeSelection();
}

/** The typed name, reduced to what is safe in a CSV header, a file name and a shell. */
function columnName() {
  const name = byId("name").value.trim().replace(/[^\p{L}\p{N}]+/gu, "_");
  return !name || name.toLowerCase() === "row" ? unusedName() : name;
}

function unusedName() {
  const taken = new Set(data.columns.map((column) => column.name));
  let name = "selection";
  for (let i = 2; taken.has(name); i++) name = `selection_${i}`;
  return name;
}

function showUsage() {
  byId("usage").textContent = `--labels ${columnName()}.csv --prior ${columnName()}`;
}

function download() {
  const lines = Array.from(allGroups(), (group, row) => `${row + 1},${group ? `group ${group}` : "rest"}\n`);
  const href = URL.createObjectURL(new Blob([`row,${columnName()}\n`, lines.join("")], { type: "text/csv" }));
  element("a", { href, download: `${columnName()}.csv` }).click();
}

// Start

function addControls() {
  document.title = byId("title").textContent = data.title;
  byId("color").append(new Option("(nothing)", -1));
  data.columns.forEach((column, i) => byId("color").append(new Option(column.name, i)));
  byId("color").value = data.color;
  byId("legend").replaceChildren(...legendOf(state.color));
  byId("name").value = unusedName();

  byId("color").onchange = ({ target }) => recolor(data.columns[target.value]);
  byId("drag").onchange = ({ target }) => relayout({ dragmode: target.value });
  byId("reset").onclick = () => relayout({ "xaxis.autorange": true, "yaxis.autorange": true });
  byId("clear").onclick = clearSelection;
  byId("keep").onclick = keepGroup;
  byId("forget").onclick = forgetGroups;
  byId("name").oninput = showUsage;
  byId("download").onclick = download;
  showUsage();
  describeSelection();
}

async function start() {
  addControls();
  // Every panel takes its place first, because Plotly sizes a map to the room that it finds.
  for (const { title } of data.maps) {
    plots.push(element("div", { className: "map" }));
    byId("maps").append(element("section", {}, element("h2", {}, title), plots.at(-1)));
  }
  await Promise.all(data.maps.map((map, i) => addMap(map, plots[i])));
  const resizer = new ResizeObserver((changes) => changes.forEach(({ target }) => Plotly.Plots.resize(target)));
  plots.forEach((plot) => resizer.observe(plot));
  document.body.dataset.ready = "true";
}

start();
