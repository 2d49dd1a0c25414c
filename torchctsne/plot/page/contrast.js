// What sets a selection apart from the other rows. `selected` holds 1 for each selected row, else 0.
"use strict";

/** Numeric columns by the gap between the two means, in standard deviations of the column; widest first. */
function rankFeatures(columns, selected) {
  return columns
    .map((column) => ({ name: column.name, ...meanGap(column.values, selected) }))
    .filter(({ gap }) => Number.isFinite(gap))
    .sort((a, b) => Math.abs(b.gap) - Math.abs(a.gap));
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
  const [rest, theirs] = [sum[0] / count[0], sum[1] / count[1]];
  return { theirs: origin + theirs, rest: origin + rest, gap: (theirs - rest) / deviation };
}

/** Labels whose share of the selection is over a point above their share of the rest; the greatest excess first. */
function rankLabels(columns, selected) {
  return columns
    .flatMap((column) => labelShares(column, selected))
    .sort((a, b) => b.theirs - b.rest - (a.theirs - a.rest));
}

function labelShares({ name, labels, values }, selected) {
  const counts = [new Int32Array(labels.length), new Int32Array(labels.length)];
  const total = [0, 0];
  values.forEach((code, row) => {
    total[selected[row]] += 1;
    if (code >= 0) counts[selected[row]][code] += 1;
  });
  const shares = [];
  labels.forEach((label, code) => {
    const [rest, theirs] = [counts[0][code] / total[0], counts[1][code] / total[1]];
    const shared = counts[1][code] > 1; // or every row's own ID would be listed
    if (shared && theirs > rest + 0.01) shares.push({ name: `${name}: ${label}`, theirs, rest });
  });
  return shares;
}
