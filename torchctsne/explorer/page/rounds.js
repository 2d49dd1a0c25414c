// The live part of the explorer: asking for a round, following its fit, and the history. Python holds the
// state. While a fit runs the page asks for the newest frame, so a slow page skips frames and never lags.

const POLL_MS = 40;

class Rounds {
  constructor(explorer, idleMs) {
    Object.assign(this, { explorer, idleMs, byId: explorer.byId, ask: explorer.ask, state: {}, seen: {} });
    this.byId("app").classList.add("is-live");
    this.panel = explorer.addPanel();
    this.queue = Promise.resolve();
    fill(this.byId("method"), Object.entries(explorer.about.methods).map(([value, name]) => new Option(name, value)));
    this.listFactors();
    this.listen();
  }

  listen() {
    const { explorer, byId } = this;
    const save = async (what) => download(what, (await this.ask("export", { what })).content);
    explorer.onSelect = () => explorer.attempt(() => this.command("select", { selected: explorer.selected }));
    byId("recipe").onsubmit = (event) => event.preventDefault();
    explorer.on("recipe", "change", () => this.command("refit", this.recipe()));
    explorer.on("discount", "click", async () => {
      await this.command("discount", { groups: explorer.allGroups() });
      Object.assign(explorer, { groups: new Uint8Array(explorer.about.rows), groupCount: 0 });
      explorer.describeSelection();
    });
    for (const name of ["undo", "redo", "cancel"]) explorer.on(name, "click", () => this.command(name));
    explorer.on("beside", "change", () => this.showPlain());
    explorer.on("save-table", "click", () => save("map.csv"));
    explorer.on("save-page", "click", () => save("map.html"));
    explorer.on("save-selections", "click", () => save("selections.csv"));
    explorer.on("show-code", "click", async () => {
      const { code, readsSelections } = await this.ask("code");
      byId("code").value = code;
      byId("save-selections").hidden = !readsSelections;
      byId("repeat").showModal();
    });
    explorer.on("app", "keydown", (event) => {
      const isUndo = (event.ctrlKey || event.metaKey) && event.key.toLowerCase() === "z";
      if (isUndo && !event.target.matches("#beta, #search")) byId(event.shiftKey ? "redo" : "undo").click();
    });
  }

  // Keeping up with Python

  /** Run an action after those before it, so that Python hears the user's wishes in their order. */
  inTurn(action) {
    const result = this.queue.then(action);
    this.queue = result.catch(() => {});
    return result;
  }

  async command(name, details) {
    this.commands = (this.commands ?? 0) + 1;
    try {
      Object.assign(this.seen, await this.inTurn(() => this.ask(name, details)));
    } finally {
      this.commands -= 1;
      // A refused change must not stay in the form, and a failure that recurs must be told again.
      if (name !== "select") this.seen.recipe = this.seen.failure = null;
      await this.follow();
    }
  }

  /** Fetch the state and show it, and go on doing so while a fit runs. */
  follow() {
    return this.inTurn(async () => {
      clearTimeout(this.timer);
      try {
        await this.show(await this.ask("state", { map: this.seen.map, selection: this.seen.selection }));
      } catch (error) {
        this.byId("problem").textContent = error.message;
        this.state.running = null;
      }
      const delay = this.state.running ? POLL_MS : this.idleMs;
      if (delay) this.timer = setTimeout(() => this.follow(), delay);
    });
  }

  async show(state) {
    const { explorer, byId } = this;
    const { running, rounds, current } = (this.state = state);
    const changed = (key, value) => this.seen[key] !== (this.seen[key] = JSON.stringify(value));
    if (state.columns !== explorer.about.columns.length) {
      explorer.about = await this.ask("describe");
      explorer.tooltipColumns = null;
      explorer.listColumns();
      this.listFactors();
    }
    if (state.map) {
      this.seen.map = state.map.version;
      this.panel.show(state.map.title, state.map.points);
      explorer.hover(null);
    }
    if (!this.commands) {
      // Otherwise the page is ahead of Python, and what it shows is the newer.
      if (state.selection) {
        this.seen.selection = state.selection.version;
        explorer.light(state.selection.selected);
      }
      if (changed("recipe", state.recipe)) this.showRecipe(state.recipe);
    }
    if (changed("history", [rounds.length, current])) {
      this.showHistory(rounds, current);
      this.showVerdict(rounds[current]);
      await this.showPlain();
      if (byId("compare").value === "same") explorer.attempt(() => explorer.explain());
    }
    if (changed("failure", state.failure) && state.failure) byId("problem").textContent = `The fit failed: ${state.failure}`;
    const status = running ? `Fitting ${running.title}` : rounds[current] ? `Fitted in ${rounds[current].seconds.toFixed(1)} s` : "";
    if (changed("status", status)) byId("status").textContent = status;
    byId("progress").hidden = !running;
    explorer.enable("cancel", Boolean(running));
    byId("cancel").hidden = !running || !rounds.length;
    if (running?.done) byId("progress").value = running.done;
    else byId("progress").removeAttribute("value");
    byId("verdict").style.opacity = running ? 0.4 : 1;
    explorer.enable("undo", state.canUndo);
    explorer.enable("redo", state.canRedo);
  }

  async showPlain() {
    const wanted = this.byId("beside").checked && this.state.rounds?.length > 0;
    if (wanted === Boolean(this.plain)) return;
    if (!wanted) return void (this.plain = this.explorer.removePanel(this.plain));
    const panel = (this.plain = this.explorer.addPanel(true));
    const { title, points } = await this.ask("plain");
    if (panel === this.plain) panel.show(title, points);
  }

  // The form

  listFactors() {
    const factor = ({ name, factor: kinds }) => {
      const box = element("input", { type: "checkbox" });
      const kind = element("select", { ariaLabel: `Take ${name} as`, hidden: true }, ...kinds.map((each) => new Option(each)));
      const node = element("div", { className: "factor" }, element("label", { title: name }, box, " ", name), kind);
      return { name, box, kind, node };
    };
    const lists = [false, true].map((isFeature) =>
      this.explorer.about.columns.filter((column) => column.factor && column.inMap === isFeature).map(factor),
    );
    fill(this.byId("factors"), lists[0].map(({ node }) => node));
    fill(this.byId("feature-factors"), lists[1].map(({ node }) => node));
    this.byId("more").hidden = !lists[1].length;
    this.factors = lists.flat();
    this.seen.recipe = null;
  }

  recipe() {
    const { byId } = this;
    const ticked = (wanted) => this.factors.filter(({ box, kind }) => box.checked && kind.value === wanted).map(({ name }) => name);
    return {
      prior: ticked("labels"),
      covariate: ticked("numbers"),
      method: byId("method").value,
      beta: byId("beta").value ? Number(byId("beta").value) : "auto",
      align: byId("align").checked,
      separately: byId("separately").checked,
    };
  }

  showRecipe({ prior, covariate, method, beta, align, separately }) {
    const { byId } = this;
    for (const { name, box, kind } of this.factors) {
      box.checked = prior.includes(name) || covariate.includes(name);
      if (box.checked) kind.value = prior.includes(name) ? "labels" : "numbers";
      kind.hidden = !box.checked || kind.length < 2;
    }
    byId("method").value = method;
    byId("beta").value = beta === "auto" ? "" : beta;
    byId("align").checked = align;
    byId("separately").checked = separately;
  }

  // The outcome

  showVerdict({ verdict = [], warnings = [] } = {}) {
    const line = ({ name, before, after, outcome }) => {
      const words = `${before.toFixed(2)} → ${after.toFixed(2)}, ${outcome}`;
      const meter = element("meter", { value: after, low: 0.3, high: 0.5, optimum: 1, ariaLabel: `Mixing of ${name}` });
      return element("div", {}, element("strong", {}, name), " ", words, meter);
    };
    const lines = verdict.length ? verdict.map(line) : [element("p", {}, "Nothing is discounted. Tick a column, or lasso points.")];
    fill(this.byId("verdict"), [...lines, ...warnings.map((text) => element("p", { className: "warning" }, text))]);
  }

  showHistory(rounds, current) {
    const list = this.byId("history");
    rounds.slice(list.children.length).forEach(({ title }) => {
      const round = list.children.length;
      const onclick = () => this.explorer.attempt(() => this.command("go_to", { round }));
      list.append(element("li", {}, element("button", { onclick, title }, title)));
    });
    list.querySelectorAll("button").forEach((button, round) => (button.ariaCurrent = round === current));
  }
}
