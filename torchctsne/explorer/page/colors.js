// A column as colours: for the points, in the legend, and in a saved picture.

const channels = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
const packed = (colors) => new Uint32Array(Uint8Array.from(colors.flatMap((hex) => [...channels(hex), 255])).buffer);

/** One RGBA value for each row. */
function pointColors(column, { rows, palette, scale, missing }) {
  const [steps, [none]] = [packed(column && !column.labels ? scale : palette), packed([missing])];
  const colors = new Uint32Array(rows).fill(steps[0]);
  if (!column) return colors;
  const { labels, values } = column;
  const [low, high] = extent(values);
  const stepOf = labels
    ? (code) => code % steps.length
    : (value) => Math.round(((value - low) / (high - low || 1)) * (steps.length - 1));
  return colors.map((_, row) => steps[stepOf(values[row])] ?? none);
}

/** The legend's entries: `{ text }`, `{ text, color, code }` for a label, or `{ ramp }`. */
function legendOf(column, { palette, scale, missing }) {
  if (!column) return [];
  const { labels, values } = column;
  if (!labels) {
    const [low, high] = extent(values).map(rounded);
    return [{ text: low }, { ramp: scale }, { text: high }];
  }
  if (labels.length > palette.length) {
    return [{ text: `${counted(labels.length)} labels; colours repeat. Hover over a point for its label.` }];
  }
  const entries = labels.map((text, code) => ({ text, code, color: palette[code] }));
  return values.includes(-1) ? [...entries, { text: "(missing)", code: -1, color: missing }] : entries;
}

function legendNode({ text, color, code, ramp }, choose) {
  if (ramp) return element("span", { className: "ramp", style: `background: linear-gradient(90deg, ${ramp})` });
  if (!color) return text;
  const swatch = element("span", { className: "swatch", style: `background: ${color}` });
  return element("button", { onclick: (event) => choose(code, event.shiftKey), title: text }, swatch, text);
}

/** The maps as they stand, with their titles and the legend, as a PNG. */
function picture(panels, heading, legend) {
  const [line, legendWidth] = [20, 200];
  const { clientWidth: width, clientHeight: height } = panels[0].area;
  const size = [panels.length * width + legendWidth, line + Math.max(height + line, line * (legend.length + 2))];
  const canvas = new OffscreenCanvas(...size.map((side) => side * devicePixelRatio));
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const box = (color, ...place) => Object.assign(pen, { fillStyle: color }).fillRect(...place);
  const write = (text, ...place) => Object.assign(pen, { fillStyle: "black", font: "13px sans-serif" }).fillText(text, ...place);
  box("white", 0, 0, ...size);
  panels.forEach((panel, i) => {
    panel.paint(Infinity);
    pen.drawImage(panel.scatter.canvas, i * width, 1.5 * line, width, height);
    write(panel.heading.textContent, i * width + 10, line, width - 20);
  });
  const left = panels.length * width + 10;
  [{ text: heading }, ...legend].forEach(({ text, color, ramp }, i) => {
    const bottom = line * (i + 1);
    ramp?.forEach((step, at) => box(step, left + (120 * at) / ramp.length, bottom - 10, 2, 10));
    if (color) box(color, left, bottom - 10, 10, 10);
    if (text) write(text, left + (color ? 16 : 0), bottom, legendWidth - 36);
  });
  return canvas.convertToBlob();
}
