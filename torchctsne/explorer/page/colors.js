// A column as colours.

const SKEWED = 12; // times the range of the middle half, beyond which even steps would show one colour
const JUDGED_VALUES = 20_000;

const channels = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
const packed = (colors) => new Uint32Array(Uint8Array.from(colors.flatMap((hex) => [...channels(hex), 255])).buffer);

/** On a dark ground the darkest colours are lightened. */
function themed(hex, isDark) {
  const rgb = channels(hex);
  const lightness = (0.3 * rgb[0] + 0.59 * rgb[1] + 0.11 * rgb[2]) / 255;
  const lift = !isDark ? 0 : lightness === 0 ? 1 : Math.max(0, 0.42 - lightness);
  return `#${rgb.map((value) => Math.round(value + lift * (255 - value)).toString(16).padStart(2, "0")).join("")}`;
}

const labelColor = (code, { about, isDark }) =>
  code < 0 ? (isDark ? "#4a525c" : about.missing) : themed(about.palette[code % about.palette.length], isDark);
const rampOf = ({ about, isDark }) => about.scale.map((hex) => themed(hex, isDark));

/** Sorted, and without the least value, which in counts is most of them. */
function aboveLeast(values) {
  const [[low], step] = [extent(values), Math.ceil(values.length / JUDGED_VALUES)];
  const above = values.filter((value) => value > low);
  return (above.length > JUDGED_VALUES ? above.filter((_, i) => i % step === 0) : above).sort();
}

function isSkewed(values) {
  const [[low, high], sorted] = [extent(values), aboveLeast(values)];
  return high - low > SKEWED * (sorted[Math.floor(0.75 * sorted.length)] - sorted[sorted.length >> 2]);
}

/** The value at each of `count` steps of the ramp: evenly spaced, or by rank. */
function stopsOf(values, isByRank, count) {
  const [[low, high], sorted] = [extent(values), isByRank ? aboveLeast(values) : []];
  const at = (share) => (sorted.length ? sorted[Math.floor(share * sorted.length)] : low + share * (high - low));
  return Array.from({ length: count }, (_, i) => (i === 0 ? low : i === count - 1 ? high : at(i / (count - 1))));
}

/** One RGBA value for each row, given the explorer or anything with its `about`, `color` and `isDark`. */
function pointColors(looks) {
  const { about, color: column } = looks;
  const steps = packed(column?.stops ? rampOf(looks) : about.palette.map((_, code) => labelColor(code, looks)));
  const [colors, [none]] = [new Uint32Array(about.rows).fill(steps[0]), packed([labelColor(-1, looks)])];
  if (!column) return colors;
  const { stops, values } = column;
  const stepOf = stops ? (value) => firstAtLeast(stops, value) : (code) => code % steps.length;
  return colors.map((_, row) => steps[stepOf(values[row])] ?? none);
}

function firstAtLeast(sorted, value) {
  let [low, high] = [0, sorted.length - 1];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] < value) low = middle + 1;
    else high = middle;
  }
  return Number.isNaN(value) ? -1 : low;
}
