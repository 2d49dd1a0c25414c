// One map: its view, its glide to new places, and the mouse and keys on it.

const GLIDE_MS = 130; // the time in which a point covers most of the way to its place
const FRAME_MS = 40; // a slower frame draws fewer points next time
const FEWEST_PER_FRAME = 20_000;
const HOVER_PIXELS = 10;
const SIGHT_PIXELS = 50;
const KEYS = "Arrow keys pan, plus and minus zoom, 0 resets the view, and Enter selects the points in the middle.";

/** The map, centred and scaled to the square from −1 to 1. */
function normalised(map) {
  const [[left, right], [bottom, top]] = [extent(map, 0, 2), extent(map, 1, 2)];
  const [centre, reach] = [[(left + right) / 2, (bottom + top) / 2], Math.max(right - left, top - bottom) / 2 || 1];
  return Float32Array.from(map).map((value, i) => (value - centre[i & 1]) / reach);
}

class Panel {
  /** The owner has `colors`, `selected`, `count` and `dragMode`, and takes `select` and `hover`. */
  constructor(owner) {
    this.owner = owner;
    this.scatter = new Scatter(owner.about.rows);
    this.outline = shape("polygon", { class: "lasso" });
    this.ring = shape("circle", { class: "ring", r: 0 });
    const sight = shape("circle", { class: "sight", cx: "50%", cy: "50%", r: SIGHT_PIXELS });
    const overlay = shape("svg", {}, this.outline, this.ring, sight);
    this.area = element("div", { className: "map", tabIndex: 0, role: "application" }, this.scatter.canvas, overlay);
    this.heading = element("h2", {});
    this.node = element("section", { className: "panel" }, this.heading, this.area);
    this.perFrame = 100_000;
    this.stale = new Set(Object.keys(ATTRIBUTES));
    this.resetView();
    this.listen();
    this.resizer = new ResizeObserver(() => this.redraw());
    this.resizer.observe(this.area);
  }

  /** Glide to a map, given as x and y in turn. */
  show(title, map) {
    this.heading.textContent = this.heading.title = title;
    this.area.ariaLabel = `${title}. ${KEYS}`;
    this.target = normalised(map);
    if (!this.positions || matchMedia("(prefers-reduced-motion: reduce)").matches) this.positions = this.target;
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
    return 0.47 * this.zoom * Math.min(this.area.clientWidth, this.area.clientHeight);
  }

  /** Functions from a row to its place in pixels. */
  get projection() {
    const { positions, unit, area, centre } = this;
    const [left, top] = [area.clientWidth / 2 - centre[0] * unit, area.clientHeight / 2 + centre[1] * unit];
    return [(row) => left + positions[2 * row] * unit, (row) => top - positions[2 * row + 1] * unit];
  }

  resetView() {
    Object.assign(this, { centre: [0, 0], zoom: 1 });
    this.redraw();
  }

  pan(right, down) {
    this.centre = [this.centre[0] - right / this.unit, this.centre[1] + down / this.unit];
    this.redraw();
  }

  zoomAt(factor, [x, y] = [this.area.clientWidth / 2, this.area.clientHeight / 2]) {
    const [right, down] = [x - this.area.clientWidth / 2, y - this.area.clientHeight / 2];
    this.pan(-right, -down);
    this.zoom = Math.min(Math.max(this.zoom * factor, 0.25), 1e4);
    this.pan(right, down);
  }

  /** Ring a row, or none. With `seek`, bring it into view. Return its place in pixels. */
  mark(row, seek = false) {
    this.ring.setAttribute("r", row === null || !this.positions ? 0 : 7);
    if (row === null || !this.positions) return null;
    if (seek && (this.zoom > 1 || this.centre.some(Boolean))) {
      this.centre = [this.positions[2 * row], this.positions[2 * row + 1]];
      this.redraw();
    }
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
    const pace = Math.min(Math.max(FRAME_MS / (now - before), 0.5), 1.1);
    this.perFrame = Math.round(Math.min(Math.max(this.perFrame * pace, FEWEST_PER_FRAME), 2 ** 22));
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

  paint(count) {
    const { scatter, owner, area } = this;
    for (const name of this.stale) scatter.upload(name, name === "positions" ? this.positions : owner[name]);
    this.stale.clear();
    if (this.isOutdated) {
      const diameter = Math.min(Math.max((0.75 * this.unit) / Math.sqrt(owner.about.rows * this.zoom), 1.5), 8);
      const size = { width: area.clientWidth, height: area.clientHeight };
      scatter.begin({ ...size, centre: this.centre, unit: this.unit, diameter, dimming: owner.count > 0 });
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

  // The mouse and the keys

  listen() {
    const { area } = this;
    const place = ({ clientX, clientY }) => {
      const box = area.getBoundingClientRect();
      return [clientX - box.left, clientY - box.top];
    };
    const on = (name, handle) => area.addEventListener(name, (event) => this.positions && handle(event), { passive: false });
    let drag = null;
    on("pointerdown", (event) => {
      area.setPointerCapture(event.pointerId);
      drag = { pans: this.owner.dragMode === "pan" || event.button !== 0 || event.altKey, corners: [place(event)] };
      this.owner.hover(null);
    });
    on("pointermove", (event) => {
      const [x, y] = place(event);
      if (!drag) return this.owner.hover(this.nearest([x, y]), this);
      if (drag.pans) this.pan(x - drag.corners.at(-1)[0], y - drag.corners.at(-1)[1]);
      drag.corners.push([x, y]);
      if (!drag.pans) this.outline.setAttribute("points", drag.corners.join(" "));
    });
    on("pointerup", (event) => {
      if (!drag || drag.pans) return;
      const [[x, y]] = drag.corners;
      if (drag.corners.some((corner) => Math.hypot(corner[0] - x, corner[1] - y) > 4)) {
        return this.selectIn(new Path2D(`M${drag.corners.join("L")}Z`), event.shiftKey);
      }
      const clicked = this.nearest([x, y]);
      this.owner.select((row) => row === clicked, event.shiftKey);
    });
    on("lostpointercapture", () => {
      drag = null;
      this.outline.removeAttribute("points");
    });
    on("wheel", (event) => {
      event.preventDefault();
      this.owner.hover(null);
      this.zoomAt(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), place(event));
    });
    on("pointerenter", () => this.revive());
    on("focus", () => this.revive());
    on("pointerleave", () => this.owner.hover(null));
    on("contextmenu", (event) => event.preventDefault());
    on("keydown", (event) => this.press(event));
  }

  press(event) {
    const sight = new Path2D();
    sight.arc(this.area.clientWidth / 2, this.area.clientHeight / 2, SIGHT_PIXELS, 0, 2 * Math.PI);
    const action = {
      ArrowLeft: () => this.pan(30, 0),
      ArrowRight: () => this.pan(-30, 0),
      ArrowUp: () => this.pan(0, 30),
      ArrowDown: () => this.pan(0, -30),
      "+": () => this.zoomAt(1.3),
      "=": () => this.zoomAt(1.3),
      "-": () => this.zoomAt(1 / 1.3),
      0: () => this.resetView(),
      Enter: () => this.selectIn(sight, event.shiftKey),
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    this.owner.hover(null);
    action();
  }
}
