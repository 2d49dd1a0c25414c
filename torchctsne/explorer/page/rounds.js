// The live part of the explorer: asking for a round, following its fit, and the history. Python holds the
// state. While a fit runs the page asks for the newest frame, so a slow page skips frames and never lags.

const POLL_MS = 40;

class Rounds {
  constructor(explorer, idleMs) {
    Object.assign(this, { explorer, idleMs, byId: explorer.byId, ask: explorer.ask, state: {}, seen: {} });
    this.byId("app").classList.add("is-live");
    this.panel = explorer.addPanel();
    this.queue = Promise.resolve();
    const refit = (changes) => this.command("refit", changes);
    [this.factors, this.setup] = [new Factors(explorer, refit), new Setup(explorer, refit)];
    this.listen();
    this.offerExports();
  }

  listen() {
    const { explorer, byId } = this;
    const { groups } = explorer;
    explorer.watch("picked", () => this.command("select", { selected: explorer.selected }));
    explorer.watch("grouped", () => this.command("group", { codes: groups.codes, names: groups.names }));
    const commands = {
      discount: ["discount", { groups: false }],
      "discount-groups": ["discount", { groups: true }],
      isolate: ["narrow", { hides: false }],
      hide: ["narrow", { hides: true }],
      "show-all": ["refit", { only: null }],
    };
    for (const id of [...Object.keys(commands), "undo", "redo", "cancel"]) explorer.on(id, "click", () => this.command(...(commands[id] ?? [id])));
    explorer.on("beside", "change", () => this.showPlain());
    explorer.on("app", "keydown", (event) => {
      const isUndo = (event.ctrlKey || event.metaKey) && event.key.toLowerCase() === "z";
      if (isUndo && !event.target.matches("input:not([type=checkbox])")) byId(event.shiftKey ? "redo" : "undo").click();
    });
  }

  offerExports() {
    const { explorer, byId } = this;
    const files = { table: "map.csv", page: "map.html", selections: "selections.csv", all: "exploration.ctsne" };
    for (const [kind, what] of Object.entries(files)) {
      explorer.on(`save-${kind}`, "click", async () => download(what, (await this.inTurn(() => this.ask("export", { what, color: explorer.color?.name }))).content));
    }
    explorer.on("show-code", "click", async () => {
      const { code, readsSelections } = await this.ask("code");
      byId("code").value = code;
      byId("copy").textContent = "Copy";
      byId("save-selections").hidden = !readsSelections;
      byId("repeat").showModal();
    });
    explorer.on("copy", "click", () => {
      byId("code").select(); // the newer clipboard is closed to a notebook that is served over plain HTTP
      byId("copy").textContent = document.execCommand("copy") ? "Copied" : "Press Ctrl-C";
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
      if (name !== "select" && name !== "group") this.seen.recipe = this.seen.failure = null;
      await this.follow();
    }
  }

  /** Fetch the state and show it, and go on doing so while a fit runs. */
  follow() {
    return this.inTurn(async () => {
      clearTimeout(this.timer);
      const { map, selection, groups } = this.seen;
      try {
        await this.show(await this.ask("state", { map, selection, groups }));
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
      explorer.tell("columns");
      this.seen.history = this.seen.recipe = null;
    }
    if (state.map) {
      this.seen.map = state.map.version;
      this.panel.show(state.map.title, state.map.points);
      explorer.hover(null);
      explorer.setShown(state.map.points);
    }
    if (!this.commands) {
      // Otherwise the page is ahead of Python, and what it shows is the newer.
      for (const [part, take] of [["selection", ({ selected }) => explorer.light(selected)], ["groups", (groups) => explorer.groups.take(groups)]]) {
        if (!state[part]) continue;
        this.seen[part] = state[part].version;
        take(state[part]);
      }
      if (changed("recipe", state.recipe)) this.showRecipe(state.recipe);
    }
    const isAtRest = this.seen.map === String(current);
    if (changed("history", [rounds.length, current, isAtRest])) {
      this.showHistory(rounds, current);
      this.factors.showOutcome(rounds[current], []);
      explorer.showNotes([...(rounds[current]?.notes ?? []), ...explorer.about.notes]);
      if (isAtRest) explorer.report(() => this.showSurvey(current));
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

  /** What Python finds in a finished map. It is not waited for, so that the page stays quick. */
  async showSurvey(round) {
    const { ranking, clusters } = await this.ask("survey", { round });
    if (this.seen.map !== String(round)) return;
    this.panel.names.show(clusters);
    this.factors.rank(ranking);
    this.factors.showOutcome(this.state.rounds[round], ranking);
    await this.showPlain();
    await this.explorer.explanation.explain();
  }

  async showPlain() {
    const wanted = this.byId("beside").checked && this.state.rounds?.length > 0;
    if (!wanted) return void (this.plain &&= this.explorer.removePanel(this.plain));
    const panel = (this.plain ??= this.explorer.addPanel(true));
    const { title, points, clusters } = await this.ask("plain");
    if (panel !== this.plain) return;
    panel.show(title, points);
    panel.names.show(clusters);
  }

  showRecipe(recipe) {
    this.factors.showRecipe(recipe);
    this.setup.recipe = recipe;
    this.byId("show-all").hidden = !recipe.only;
  }

  showHistory(rounds, current) {
    const list = this.byId("history");
    rounds.slice(list.children.length).forEach(({ title }) => {
      const round = list.children.length;
      const onclick = () => this.explorer.attempt(() => this.command("go_to", { round }));
      list.append(element("li", {}, button("plain", onclick, title)));
    });
    list.querySelectorAll("button").forEach((button, round) => (button.ariaCurrent = round === current));
  }
}
