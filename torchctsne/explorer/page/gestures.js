// The mouse and the keys on a map.

const SIGHT_PIXELS = 50;
const KEYS = "Arrow keys pan, plus and minus zoom, 0 resets the view, and Enter selects the points in the middle.";

function listenToGestures(panel) {
  const { area, owner, outline } = panel;
  const place = ({ clientX, clientY }) => {
    const box = area.getBoundingClientRect();
    return [clientX - box.left, clientY - box.top];
  };
  const on = (name, handle) => area.addEventListener(name, (event) => panel.positions && handle(event), { passive: false });
  let drag = null;
  on("pointerdown", (event) => {
    area.setPointerCapture(event.pointerId); // so that a drag may start on a name
    const pans = owner.byId("drag").value === "pan" || event.button !== 0 || event.altKey;
    drag = { pans, corners: [place(event)], name: event.target.closest(".name") };
    owner.hover(null);
  });
  on("pointermove", (event) => {
    const [x, y] = place(event);
    if (!drag) return owner.hover(panel.nearest([x, y]), panel);
    if (drag.pans) panel.pan(x - drag.corners.at(-1)[0], y - drag.corners.at(-1)[1]);
    drag.corners.push([x, y]);
    if (!drag.pans) outline.setAttribute("points", drag.corners.join(" "));
  });
  on("pointerup", (event) => {
    if (!drag || event.button !== 0) return;
    const [[x, y]] = drag.corners;
    if (drag.corners.some((corner) => Math.hypot(corner[0] - x, corner[1] - y) > 4)) {
      return drag.pans || panel.selectIn(new Path2D(`M${drag.corners.join("L")}Z`), event.shiftKey);
    }
    if (drag.name) return drag.name.onclick(event);
    const clicked = panel.nearest([x, y]);
    owner.select((row) => row === clicked, event.shiftKey);
  });
  on("lostpointercapture", () => {
    drag = null;
    outline.removeAttribute("points");
  });
  on("wheel", (event) => {
    event.preventDefault();
    owner.hover(null);
    panel.zoomAt(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), place(event));
  });
  on("pointerenter", () => panel.revive());
  on("focus", () => panel.revive());
  on("pointerleave", () => owner.hover(null));
  on("contextmenu", (event) => event.preventDefault());
  on("keydown", (event) => event.target === area && press(panel, event));
}

function press(panel, event) {
  const sight = new Path2D();
  sight.arc(panel.area.clientWidth / 2, panel.area.clientHeight / 2, SIGHT_PIXELS, 0, 2 * Math.PI);
  const action = {
    ArrowLeft: () => panel.pan(30, 0),
    ArrowRight: () => panel.pan(-30, 0),
    ArrowUp: () => panel.pan(0, 30),
    ArrowDown: () => panel.pan(0, -30),
    "+": () => panel.zoomAt(1.3),
    "=": () => panel.zoomAt(1.3),
    "-": () => panel.zoomAt(1 / 1.3),
    0: () => panel.resetView(),
    Enter: () => panel.selectIn(sight, event.shiftKey),
  }[event.key];
  if (!action || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  panel.owner.hover(null);
  action();
}
