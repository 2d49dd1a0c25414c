// The source of a saved page: it answers from the data inside the page. With no Python to fit the paper's
// regression, features are ranked one at a time.

const LISTED = 8; // lines in each ranking
const BINS = 24;

function offlineSource() {
  const data = JSON.parse(document.getElementById("data").textContent, (_, value) => (value?.base64 ? unpack(value) : value));
  const answers = {
    describe: () => data,
    column: ({ index }) => data.columns[index],
    explain: ({ selected }) => ({
      measure: "Gap in s.d.",
      features: rankFeatures(data.columns, selected),
      labels: rankLabels(data.columns, selected),
    }),
  };
  return {
    ask: async (name, details) => answers[name](details),
    start(explorer) {
      for (const { title, map } of data.maps) explorer.addPanel().show(title, map);
      offerGroups(explorer);
    },
  };
}

function unpack({ dtype, base64 }) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new ARRAYS[dtype](bytes.buffer);
}

/** The groups as a file for `--labels`, which is how a saved page leads to the next round. */
function offerGroups(explorer) {
  const { byId, about } = explorer;
  const taken = new Set(about.columns.map(({ name }) => name));
  let unused = "selection";
  for (let i = 2; taken.has(unused); i++) unused = `selection_${i}`;
  // The typed name is reduced to what is safe in a CSV header, a file name and a shell.
  const columnName = () => {
    const name = byId("name").value.trim().replace(/[^\p{L}\p{N}]+/gu, "_");
    return !name || name.toLowerCase() === "row" ? unused : name;
  };
  const showUsage = () => (byId("usage").textContent = `--labels ${columnName()}.csv --prior ${columnName()}`);
  byId("name").value = unused;
  showUsage();
  explorer.on("name", "input", showUsage);
  explorer.on("download", "click", () => {
    const lines = Array.from(explorer.allGroups(), (group, row) => `${row + 1},${group ? `group ${group}` : "rest"}\n`);
    download(`${columnName()}.csv`, `row,${columnName()}\n${lines.join("")}`);
  });
}

/** Features by the gap between the two means, in standard deviations of the feature; widest first. */
function rankFeatures(columns, selected) {
  return columns
    .flatMap(({ name, feature, values }, column) => (feature ? [{ name, column, ...meanGap(values, selected) }] : []))
    .filter(({ weight }) => Number.isFinite(weight))
    .sort((a, b) => Math.abs(b.weight) - Math.abs(a.weight))
    .slice(0, LISTED)
    .map((feature) => ({ ...feature, ...binned(columns[feature.column].values, selected) }));
}

function meanGap(values, selected) {
  const origin = values.find(Number.isFinite); // squares about a value in the data do not cancel
  const count = [0, 0];
  const sum = [0, 0];
  let squares = 0;
  for (let row = 0; row < values.length; row++) {
    const value = values[row] - origin;
    if (Number.isNaN(value)) continue;
    count[selected[row]] += 1;
    sum[selected[row]] += value;
    squares += value * value;
  }
  const n = count[0] + count[1];
  const deviation = Math.sqrt(squares / n - ((sum[0] + sum[1]) / n) ** 2);
  const [outside, inside] = [sum[0] / count[0], sum[1] / count[1]];
  return { inside: origin + inside, outside: origin + outside, weight: (inside - outside) / deviation };
}

function binned(values, selected) {
  const [low, high] = extent(values);
  const counts = [Array(BINS).fill(0), Array(BINS).fill(0)];
  values.forEach((value, row) => {
    const bin = Math.min(Math.floor((BINS * (value - low)) / (high - low)), BINS - 1);
    if (bin >= 0) counts[1 - selected[row]][bin] += 1;
  });
  return { low, high, counts };
}

/** Labels whose share of the selection is over a point above their share of the rest; the greatest excess first. */
function rankLabels(columns, selected) {
  return columns
    .flatMap((column) => (column.labels ? labelShares(column, selected) : []))
    .sort((a, b) => b.inside - b.outside - (a.inside - a.outside))
    .slice(0, LISTED);
}

function labelShares({ name, labels, values }, selected) {
  const counts = [new Int32Array(labels.length), new Int32Array(labels.length)];
  const total = [0, 0];
  values.forEach((code, row) => {
    total[selected[row]] += 1;
    if (code >= 0) counts[selected[row]][code] += 1;
  });
  return labels.flatMap((label, code) => {
    const [outside, inside] = [counts[0][code] / total[0], counts[1][code] / total[1]];
    const shared = counts[1][code] > 1; // or every row's own ID would be listed
    return shared && inside > outside + 0.01 ? [{ column: name, label, inside, outside }] : [];
  });
}
