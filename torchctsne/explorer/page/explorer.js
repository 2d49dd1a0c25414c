// The explorer: linked maps, their colours and their selection. It gets all it shows from a source, which is
// a function `ask(name, details)`. `offline.js` answers from the page itself, and `live.js` asks Python.

const TOOLTIP_COLUMNS = 12;
const HEAD_START_MS = 150; // for lighting a selection up, before its explanation takes the processor
const MOST_GROUPS = 254; // a row's group is one byte

class Explorer {
  constructor(root, ask, about) {
    Object.assign(this, { ask, about, panels: [], loaded: new Map(), color: null, count: 0, groupCount: 0 });
    this.byId = (id) => root.getElementById(id);
    this.selected = new Uint8Array(about.rows);
    this.groups = new Uint8Array(about.rows); // 0 for the rest, else the number of a kept group
    this.colors = pointColors(null, about);
    this.byId("title").textContent = about.title;
    this.listColumns();
    this.listen();
    this.describeSelection();
  }

  get dragMode() {
    return this.byId("drag").value;
  }

  /** Run an action of the user's, and show what goes wrong. */
  async attempt(action) {
    this.byId("problem").textContent = "";
    try {
      await action();
    } catch (error) {
      this.byId("problem").textContent = error.message;
    }
  }

  on(id, event, action) {
    this.byId(id).addEventListener(event, (details) => this.attempt(() => action(details)));
  }

  /** A button that goes out of use hands its focus on, or the keys would reach nothing. */
  enable(id, isUsable) {
    if (!isUsable && this.byId(id).matches(":focus")) this.byId("app").focus({ preventScroll: true });
    this.byId(id).disabled = !isUsable;
  }

  listen() {
    this.on("color", "change", ({ target }) => this.colorBy(Number(target.value)));
    this.on("reset", "click", () => this.panels.forEach((panel) => panel.resetView()));
    this.on("search", "keydown", ({ key, target }) => key === "Enter" && this.search(target.value.trim()));
    this.on("clear", "click", () => this.clear());
    this.on("keep", "click", () => this.keepGroups(this.allGroups(), this.groupCount + 1));
    this.on("forget", "click", () => this.keepGroups(new Uint8Array(this.about.rows), 0));
    this.on("compare", "change", () => this.explain());
    this.on("save-picture", "click", async () => {
      download("map.png", await picture(this.panels, this.color?.name ?? "", legendOf(this.color, this.about)));
    });
    this.byId("app").addEventListener("keydown", (event) => {
      if (event.key === "Escape" && !this.byId("repeat").open) this.clear();
      if (event.key === "/" && !event.target.matches("input, textarea")) {
        event.preventDefault();
        this.byId("search").focus();
      }
    });
  }

  /** Add a panel, before the others if `first`. */
  addPanel(first = false) {
    const panel = new Panel(this);
    this.panels[first ? "unshift" : "push"](panel);
    this.byId("maps")[first ? "prepend" : "append"](panel.node);
    return panel;
  }

  removePanel(panel) {
    this.panels = this.panels.filter((other) => other !== panel);
    panel.remove();
  }

  // Columns

  /** The indices of the table's columns, or of the features. */
  indices(ofFeatures) {
    return this.about.columns.flatMap(({ feature }, index) => (Boolean(feature) === ofFeatures ? [index] : []));
  }

  /** A column with its values, which are fetched once. Of features there are too many to keep. */
  async column(index) {
    const entry = this.about.columns[index];
    const pending = this.loaded.get(index) ?? this.ask("column", { index });
    if (!entry.feature) this.loaded.set(index, pending);
    pending.catch(() => this.loaded.delete(index));
    return { ...entry, ...(await pending) };
  }

  listColumns() {
    const [menu, chosen] = [this.byId("color"), this.byId("color").value || -1];
    const group = (label, indices) => {
      const node = element("optgroup", { label, hidden: !indices.length });
      fill(node, indices.map((index) => new Option(this.about.columns[index].name, index)));
      return node;
    };
    fill(menu, [new Option("(nothing)", -1), group("Columns", this.indices(false)), group("Features", this.indices(true))]);
    menu.value = chosen;
  }

  async colorBy(index) {
    this.byId("color").value = index;
    const column = index < 0 ? null : await this.column(index);
    if (Number(this.byId("color").value) !== index) return; // another was chosen meanwhile
    Object.assign(this, { color: column, colors: pointColors(column, this.about) });
    const choose = (code, adding) => this.select((row) => column.values[row] === code, adding);
    fill(this.byId("legend"), legendOf(column, this.about).map((entry) => legendNode(entry, choose)));
    this.panels.forEach((panel) => panel.redraw("colors"));
  }

  // Rows

  /** Ring a row in every map, and describe it beside its point in `panel`. */
  async hover(row, panel, seek = false) {
    this.hovered = row;
    const [tooltip, app] = [this.byId("tooltip"), this.byId("app")];
    const place = this.panels.map((each) => each.mark(row, seek))[this.panels.indexOf(panel)];
    if (!place) return void (tooltip.hidden = true);
    const first = this.indices(false).concat(this.indices(true).slice(0, 4)).slice(0, TOOLTIP_COLUMNS);
    this.tooltipColumns ??= Promise.all(first.map((index) => this.column(index))).catch(() => []);
    const columns = await this.tooltipColumns;
    if (this.hovered !== row) return;
    const shown = new Map([...columns, this.color].filter(Boolean).map((column) => [column.name, column]));
    const lines = [...shown.values()].map((column) => element("div", {}, `${column.name}: ${cellText(column, row)}`));
    tooltip.replaceChildren(element("strong", {}, `Row ${this.rowNumber(row)}`), ...lines);
    tooltip.hidden = false;
    const [outer, inner] = [app.getBoundingClientRect(), panel.area.getBoundingClientRect()];
    const [x, y] = [inner.left - outer.left + place[0], inner.top - outer.top + place[1]];
    tooltip.style.left = `${x + 14 + tooltip.offsetWidth < outer.width ? x + 14 : x - 14 - tooltip.offsetWidth}px`;
    tooltip.style.top = `${app.scrollTop + Math.max(0, Math.min(y + 14, outer.height - tooltip.offsetHeight))}px`;
  }

  rowNumber(row) {
    return this.about.numbers?.[row] ?? row + 1;
  }

  /** Select the row of that number. Failing that, those with a label that is the text, or else holds it. */
  async search(text) {
    if (!text) return this.clear();
    const labelled = this.indices(false).filter((index) => this.about.columns[index].labels);
    const columns = await Promise.all(labelled.map((index) => this.column(index)));
    const wanted = text.toLowerCase();
    const withLabel = (fits) => {
      const hits = columns.map(({ labels }) => labels.map((label) => fits(label.toLowerCase())));
      return (row) => columns.some(({ values }, i) => hits[i][values[row]]);
    };
    const number = Number(/^(?:row )?(\d+)$/.exec(wanted)?.[1]);
    const tests = [
      () => withLabel((label) => label === wanted),
      () => (row) => this.rowNumber(row) === number,
      () => withLabel((label) => label.includes(wanted)),
    ];
    for (const make of tests) {
      const test = make();
      const found = this.selected.map((_, row) => test(row));
      if (!found.includes(1)) continue;
      this.select((row) => found[row]);
      return this.hover(this.count === 1 ? found.indexOf(1) : null, this.panels.at(-1), true);
    }
    throw new Error(`No row has the number or a label like “${text}”.`);
  }

  // The selection

  select(isChosen, adding = false) {
    this.light(this.selected.map((was, row) => (adding && was) || isChosen(row)));
    this.onSelect?.();
  }

  clear() {
    this.hover(null);
    this.select(() => false);
  }

  light(selected) {
    Object.assign(this, { selected, count: selected.reduce((total, flag) => total + flag, 0) });
    this.panels.forEach((panel) => panel.redraw("selected"));
    this.describeSelection();
    this.attempt(() => this.explain());
  }

  describeSelection() {
    const { count, groupCount, byId, about } = this;
    byId("count").textContent = `${counted(count)} of ${counted(about.rows)} rows selected`;
    byId("groups").textContent = `Groups kept: ${groupCount}`;
    byId("kept").hidden = !groupCount;
    byId("hint").hidden = count > 0;
    this.enable("clear", count > 0);
    this.enable("keep", count > 0 && groupCount < MOST_GROUPS);
    for (const id of ["discount", "download", "forget"]) this.enable(id, groupCount > 0 || (count > 0 && id !== "forget"));
  }

  /** Only the answer to the newest question is shown. */
  async explain() {
    const question = (this.question = { selected: this.selected, within: this.byId("compare").value === "same" });
    let answer = null;
    this.byId("details").ariaBusy = "true";
    await new Promise((drawn) => setTimeout(drawn, HEAD_START_MS));
    try {
      if (question === this.question && this.count > 0 && this.count < this.about.rows) {
        answer = await this.ask("explain", question);
      }
    } catch (error) {
      if (question === this.question) throw error;
    } finally {
      if (question === this.question) {
        showExplanation(this.byId, answer, (index) => this.attempt(() => this.colorBy(index)));
        this.byId("details").ariaBusy = "false";
      }
    }
  }

  /** The kept groups, and the selection as one more. */
  allGroups() {
    return this.groups.map((group, row) => (this.selected[row] ? this.groupCount + 1 : group));
  }

  keepGroups(groups, groupCount) {
    Object.assign(this, { groups, groupCount });
    this.clear();
  }
}

function cellText({ labels, values, feature }, row) {
  const value = values[row];
  if (labels) return labels[value] ?? "(missing)";
  if (Number.isNaN(value)) return "(missing)";
  return feature ? rounded(value) : String(Number(value.toPrecision(15)));
}

/** Build the explorer inside `host`. A source has `ask`, and `start`, which gives the explorer its maps. */
async function mount(host, source) {
  const root = host.attachShadow({ mode: "open" });
  root.innerHTML = `<style>${STYLE}</style>${MARKUP}`;
  try {
    const explorer = new Explorer(root, source.ask, await source.ask("describe"));
    await source.start(explorer);
    await explorer.colorBy(explorer.about.color);
    Object.assign(host, { explorer }).dataset.ready = "true";
    return explorer;
  } catch (error) {
    root.getElementById("problem").textContent = error.message;
    throw error;
  }
}
