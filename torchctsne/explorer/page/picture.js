// The maps as they stand, as a PNG for print: on white, with their titles, names and legend.

const PICTURE_PIXELS = 2400; // of its width at least, which is 8 inches at 300 dpi
const [LINE, KEY_WIDTH, KEY_COLUMNS] = [19, 190, 3];

function picture(explorer) {
  const { panels, about, color, shown } = explorer;
  const looks = { about, color, shown, isDark: false };
  const { clientWidth: width, clientHeight: height } = panels[0].area;
  const [legend, perColumn] = [legendOf(looks), Math.floor(height / LINE) - 1];
  if (legend.length > KEY_COLUMNS * perColumn) {
    const left = legend.splice(KEY_COLUMNS * perColumn - 1);
    legend.push({ text: `and ${counted(left.length)} more` });
  }
  const size = [panels.length * width + KEY_WIDTH * Math.ceil(legend.length / perColumn), height + 2 * LINE];
  const ratio = Math.min(Math.max(PICTURE_PIXELS / size[0], 2), 4096 / Math.max(width, height));
  const canvas = new OffscreenCanvas(...size.map((side) => Math.ceil(side * ratio)));
  const pen = canvas.getContext("2d");
  const box = (fillStyle, ...place) => Object.assign(pen, { fillStyle }).fillRect(...place);
  const write = (text, font, textAlign, ...place) => {
    Object.assign(pen, { font: `${font} system-ui, sans-serif`, textAlign, fillStyle: "black", strokeStyle: "#fffe", lineWidth: 3.5, lineJoin: "round" });
    pen.strokeText(text, ...place);
    pen.fillText(text, ...place);
  };
  box("white", 0, 0, canvas.width, canvas.height);
  pen.scale(ratio, ratio);

  for (const panel of panels) {
    panel.revive();
    panel.paint(0);
    panel.scatter.upload("colors", pointColors(looks));
    panel.redraw();
    panel.paint(Infinity, { ratio, isDark: false });
    pen.drawImage(panel.scatter.canvas, 0, 1.5 * LINE, width, height);
    panel.redraw("colors");
    write(panel.heading.textContent, "600 14px", "center", width / 2, LINE, width - 20);
    for (const { title, detail, isInner, left, top, w } of panel.names.placed) {
      write(title, isInner ? "11px" : "600 11px", "center", left + w / 2, top + 1.5 * LINE + 11);
      write(detail, "10px", "center", left + w / 2, top + 1.5 * LINE + 23);
    }
    if (panel !== panels.at(-1)) box("#999", width - 1, LINE / 2, 0.75, height + LINE);
    pen.translate(width, 0);
  }

  write(color?.name ?? "", "600 13px", "left", 0, 2 * LINE, KEY_WIDTH - 10);
  legend.forEach(({ text, count, color: tint, ramp, ticks }, i) => {
    const [x, y] = [KEY_WIDTH * Math.floor(i / perColumn), LINE * (3 + (i % perColumn))];
    ramp?.forEach((step, at) => box(step, 0, y + 110 - (120 * at) / ramp.length, 12, 2.5));
    ticks?.forEach((tick, at) => write(tick, "12px", "left", 18, y + 115 - 29.5 * at));
    if (ramp) return pen.translate(0, 120);
    if (tint) box(tint, x, y - 10, 10, 10);
    write(shortened(text, 22) + (count ? ` (${counted(count)})` : ""), "12px", "left", x + 16, y, KEY_WIDTH - 22);
  });
  return canvas.convertToBlob();
}
