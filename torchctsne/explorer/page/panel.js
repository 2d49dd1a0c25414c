// One map: its view, its glide to new places, and which rows lie where.

const GLIDE_MS = 130; // the time in which a point covers most of the way to its place
const FRAME_MS = 40; // a slower frame draws fewer points next time
const FEWEST_PER_FRAME = 20_000;
const HOVER_PIXELS = 10;
const CELLS = 40; // along a side of the grid on which crowding is judged

/** The map, centred and scaled to the square from −1 to 1. */
function normalised(map) {
  const [[left, right], [bottom, top]] = [extent(map, 0, 2), extent(map, 1, 2)];
  const [centre, reach] = [[(left + right) / 2, (bottom + top) / 2], Math.max(right - left, top - bottom) / 2 || 1];
  return Float32Array.from(map).map((value, i) => (value - centre[i & 1]) / reach);
}

/** How many points a typical one shares a unit of area with. */
function crowding(positions) {
  const [counts, step] = [new Float64Array((CELLS + 1) ** 2), 2 * Math.ceil(positions.length / 100_000)];
  const cell = (value) => Math.floor(((value + 1) * CELLS) / 2);
  for (let i = 0; i < positions.length; i += step) counts[cell(positions[i]) * (CELLS + 1) + cell(positions[i + 1])] += step / 2;
  const [total, squares] = [1, 2].map((power) => counts.reduce((sum, count) => sum + count ** power, 0));
  return (squares / total) * (CELLS / 2) ** 2;
}

class Panel {
  constructor(owner) {
    this.owner = owner;
    this.scatter = new Scatter(owner.about.rows);
    this.outline = shape("polygon", { class: "lasso" });
    this.ring = shape("circle", { class: "ring", r: 0 });
    const sight = shape("circle", { class: "sight", cx: "50%", cy: "50%", r: SIGHT_PIXELS });
    const overlay = shape("svg", {}, this.outline, this.ring, sight);
    this.names = new Names(this);
    this.area = element("div", { className: "map", tabIndex: 0, role: "application" }, this.scatter.canvas, overlay, this.names.node);
    this.heading = element("h2", {});
    this.node = element("section", { className: "panel" }, this.heading, this.area);
    this.perFrame = 100_000;
    this.stale = new Set(Object.keys(ATTRIBUTES));
    this.reach = [1, 1];
    this.view = { centre: [0, 0], zoom: 1 };
    listenToGestures(this);
    this.resizer = new ResizeObserver(() => this.redraw());
    this.resizer.observe(this.area);
  }

  /** Glide to a map, given as x and y in turn. */
  show(title, map) {
    this.heading.textContent = this.heading.title = title;
    this.area.ariaLabel = `${title}. ${KEYS}`;
    this.target = normalised(map);
    this.reach = [0, 1].map((axis) => Math.max(extent(this.target, axis, 2)[1], 0.3));
    this.crowding = crowding(this.target);
    if (!this.positions || matchMedia("(prefers-reduced-motion: reduce)").matches) this.positions = this.target;
    else this.positions = this.positions.map((value, i) => orElse(value, this.target[i]));
    this.names.show(null);
    this.arrival = performance.now() + 6 * GLIDE_MS;
    this.redraw("positions");
  }

  remove() {
    this.positions = null;
    this.resizer.disconnect();
    this.scatter.release();
    this.node.remove();
  }

  // The view

  get unit() {
    return 0.46 * this.view.zoom * Math.min(this.area.clientWidth / this.reach[0], this.area.clientHeight / this.reach[1]);
  }

  /** Functions from a row to its place in pixels. */
  get projection() {
    const [{ positions, unit, area }, { centre }] = [this, this.view];
    const [left, top] = [area.clientWidth / 2 - centre[0] * unit, area.clientHeight / 2 + centre[1] * unit];
    return [(row) => left + positions[2 * row] * unit, (row) => top - positions[2 * row + 1] * unit];
  }

  /** Change the view, and that of the other maps if they are linked. */
  look(change) {
    const view = { ...this.view, ...change };
    for (const panel of this.owner.byId("linked").checked ? this.owner.panels : [this]) Object.assign(panel, { view }).redraw();
  }

  resetView() {
    this.look({ centre: [0, 0], zoom: 1 });
  }

  pan(right, down) {
    const [x, y] = this.view.centre;
    this.look({ centre: [x - right / this.unit, y + down / this.unit] });
  }

  zoomAt(factor, [x, y] = [this.area.clientWidth / 2, this.area.clientHeight / 2]) {
    const [right, down] = [x - this.area.clientWidth / 2, y - this.area.clientHeight / 2];
    this.pan(-right, -down);
    this.look({ zoom: clamp(this.view.zoom * factor, 0.25, 1e4) });
    this.pan(right, down);
  }

  /** Ring a row, or none. With `seek`, bring it into view. Return its place in pixels. */
  mark(row, seek = false) {
    const place = row === null ? null : this.positions?.subarray(2 * row, 2 * row + 2);
    const isOnMap = Number.isFinite(place?.[0]);
    this.ring.setAttribute("r", isOnMap ? 7 : 0);
    if (!isOnMap) return null;
    if (seek && (this.view.zoom > 1 || this.view.centre.some(Boolean))) this.look({ centre: [...place] });
    const [x, y] = this.projection.map((axis) => axis(row));
    this.ring.setAttribute("cx", x);
    this.ring.setAttribute("cy", y);
    return [x, y];
  }

  // Drawing

  /** Start the picture again, after a change to the view or to the named attributes. */
  redraw(...changed) {
    changed.forEach((name) => this.stale.add(name));
    this.isOutdated = true;
    this.area.ariaBusy = "true";
    this.request ??= requestAnimationFrame((now) => this.frame(now, now - 16));
  }

  frame(now, before) {
    this.request = null;
    if (!this.positions) return;
    if (this.positions !== this.target) this.glide(now, before);
    const pace = clamp(FRAME_MS / (now - before), 0.5, 1.1);
    this.perFrame = Math.round(clamp(this.perFrame * pace, FEWEST_PER_FRAME, 2 ** 22));
    this.paint(this.perFrame);
    if (this.positions !== this.target || !this.scatter.isComplete) {
      this.request = requestAnimationFrame((next) => this.frame(next, now));
    } else this.area.ariaBusy = "false";
  }

  glide(now, before) {
    const { positions, target } = this;
    const share = 1 - Math.exp((before - now) / GLIDE_MS);
    if (now > this.arrival) this.positions = target;
    else for (let i = 0; i < target.length; i++) positions[i] += share * (target[i] - positions[i]);
    this.stale.add("positions");
    this.isOutdated = true;
  }

  /** Points are as large as their spacing allows. Where they pile up even so, they are translucent. */
  get dots() {
    const spacing = this.unit / Math.sqrt(this.crowding);
    const diameter = clamp(spacing + 1.3, 1.8, 8);
    return { diameter, opacity: clamp(2.5 * (spacing / diameter) ** 2, 0.3, 0.9) };
  }

  /** Draw `count` more points. A picture has its own `looks`. */
  paint(count, looks = {}) {
    const { scatter, owner, area } = this;
    for (const name of this.stale) scatter.upload(name, name === "positions" ? this.positions : owner[name]);
    this.stale.clear();
    if (this.isOutdated) {
      const frame = { width: area.clientWidth, height: area.clientHeight, centre: this.view.centre, unit: this.unit };
      scatter.begin({ ...frame, ...this.dots, dimming: owner.count > 0, isDark: owner.isDark, ratio: devicePixelRatio, ...looks });
      this.names.place();
      this.isOutdated = false;
    }
    scatter.draw(count);
  }

  /** A browser takes back the oldest WebGL contexts, as when a notebook has many. */
  revive() {
    if (!this.scatter.gl.isContextLost()) return;
    const lost = this.scatter.canvas;
    this.scatter = new Scatter(this.owner.about.rows);
    lost.replaceWith(this.scatter.canvas);
    this.redraw(...Object.keys(ATTRIBUTES));
  }

  // Finding rows

  nearest([x, y]) {
    const [xOf, yOf] = this.projection;
    let [found, least] = [null, HOVER_PIXELS ** 2];
    for (let row = 0; row < this.owner.about.rows; row++) {
      const squared = (xOf(row) - x) ** 2 + (yOf(row) - y) ** 2;
      if (squared < least) [found, least] = [row, squared];
    }
    return found;
  }

  /** Select the rows inside a path. Painting it first makes that one look-up for each row. */
  selectIn(path, adding) {
    const { clientWidth: width, clientHeight: height } = this.area;
    const stencil = new OffscreenCanvas(width, height).getContext("2d", { willReadFrequently: true });
    stencil.fill(path);
    const pixels = stencil.getImageData(0, 0, width, height).data;
    const [xOf, yOf] = this.projection;
    const isInside = (row) => {
      const [x, y] = [Math.floor(xOf(row)), Math.floor(yOf(row))];
      return x >= 0 && x < width && pixels[4 * (y * width + x) + 3] > 127;
    };
    this.owner.select(isInside, adding);
  }
}
