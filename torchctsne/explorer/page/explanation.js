// Showing what sets a selection apart.

/** Two histograms over the same bins, each scaled to its own peak. */
function histograms({ name, inside, outside, low, high, counts }) {
  const steps = (heights, kind) => {
    const peak = Math.max(...heights) || 1;
    const outline = heights.map((height, bin) => `V${1 - height / peak}H${bin + 1}`).join("");
    return shape("path", { class: kind, d: `M0,1${outline}V1Z` });
  };
  const words = `${name}: mean ${rounded(inside)} inside and ${rounded(outside)} outside, from ${rounded(low)} to ${rounded(high)}`;
  const frame = { viewBox: `0 0 ${counts[0].length} 1`, preserveAspectRatio: "none", role: "img" };
  return shape("svg", frame, shape("title", {}, words), steps(counts[1], "outside"), steps(counts[0], "inside"));
}

function showExplanation(byId, explanation, colorBy) {
  byId("explanation").hidden = !explanation;
  const { features = [], labels = [], measure = "" } = explanation ?? {};
  const line = (...cells) => element("tr", {}, ...cells.map((cell) => element("td", {}, cell)));
  const featureLine = (feature) => {
    const { name, column, weight } = feature;
    const link = element("button", { title: `Colour by ${name}`, onclick: () => colorBy(column) }, name);
    return line(link, histograms(feature), (weight > 0 ? "+" : "") + weight.toFixed(2));
  };
  const labelLine = ({ column, label, inside, outside }) => {
    const text = `${column}: ${label}`;
    return line(element("span", { title: text }, text), percent(inside), percent(outside));
  };
  byId("measure").textContent = measure;
  fill(byId("features"), features.map(featureLine));
  fill(byId("labels"), labels.map(labelLine));
}
