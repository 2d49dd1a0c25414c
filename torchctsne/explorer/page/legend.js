// The legend: a ramp, or each label with its number of rows on the map.

const LEGEND_PART = 200; // labels that are added as it is scrolled

/** `{ ramp, ticks }` for numbers, and `{ text, count, code, color }` for each label and for the gaps. */
function legendOf(looks) {
  const { color: column, shown } = looks;
  if (!column) return [];
  const { labels = [], values, stops } = column;
  const counts = new Uint32Array(labels.length + 1);
  values.forEach((value, row) => {
    if (!stops) counts[value + 1] += shown[row];
    else if (Number.isNaN(value)) counts[0] += shown[row];
  });
  const entry = (text, code) => ({ text, code, count: counts[code + 1], color: labelColor(code, looks) });
  const entries = labels.map(entry).filter(({ count }) => count);
  if (entries.length > looks.about.palette.length) entries.sort((a, b) => b.count - a.count);
  if (Number.isFinite(stops?.[0])) {
    const tick = (share) => stops[Math.round(share * (stops.length - 1))];
    entries.push({ ramp: rampOf(looks), ticks: [0, 0.25, 0.5, 0.75, 1].map(tick).map((value) => rounded(Number(value.toPrecision(4)))) });
  }
  return counts[0] ? [...entries, entry(column.unlabelled ?? "(missing)", -1)] : entries;
}

function showLegend(explorer) {
  const [legend, entries, { values, stops } = {}] = [explorer.byId("legend"), legendOf(explorer), explorer.color ?? undefined];
  const node = ({ text, count, code, color, ramp, ticks }) => {
    if (ramp) {
      const style = `--ramp: linear-gradient(90deg, ${ramp})`;
      return element("div", { className: "ramp", style }, ...ticks.map((tick) => element("span", {}, tick)));
    }
    const has = (row) => (stops ? Number.isNaN(values[row]) : values[row] === code);
    const choose = (event) => explorer.select(has, event.shiftKey);
    return Object.assign(button("plain", choose, swatch(color), shortened(text, 40), element("small", {}, `(${counted(count)})`)), { title: text });
  };
  const addPart = () => legend.append(...entries.splice(0, LEGEND_PART).map(node));
  legend.replaceChildren();
  legend.onscroll = () => legend.scrollTop + 3 * legend.clientHeight > legend.scrollHeight && addPart();
  addPart();
}
