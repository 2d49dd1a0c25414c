// Choosing the features, and scaling them. Nothing is fitted until Apply.

const MOST_CHOICES = 300; // that are listed; the filter finds the others

class Setup {
  constructor(explorer, refit) {
    const { byId } = Object.assign(this, { byId: explorer.byId, choices: explorer.about.choices });
    byId("choosing").hidden = !this.choices.length;
    explorer.on("open-setup", "click", () => {
      this.excluded = new Set(this.recipe.exclude);
      byId("standardize").checked = this.recipe.standardize;
      this.list();
    });
    explorer.on("filter", "input", () => this.list());
    explorer.on("filter", "keydown", (event) => event.key === "Enter" && event.preventDefault());
    explorer.on("use-all", "click", () => (this.use(this.filtered, true), this.list()));
    explorer.on("use-none", "click", () => (this.use(this.filtered, false), this.list()));
    explorer.on("apply", "click", () => refit({ exclude: [...this.excluded], standardize: byId("standardize").checked }));
  }

  get filtered() {
    const wanted = this.byId("filter").value.trim().toLowerCase();
    return this.choices.filter((name) => name.toLowerCase().includes(wanted));
  }

  use(names, isUsed) {
    for (const name of names) this.excluded[isUsed ? "delete" : "add"](name);
    this.byId("used").textContent = `${counted(this.choices.length - this.excluded.size)} of ${counted(this.choices.length)} are used`;
  }

  list() {
    const choice = (name) => {
      const box = element("input", { type: "checkbox", checked: !this.excluded.has(name), onchange: () => this.use([name], box.checked) });
      return element("label", { title: name }, box, name);
    };
    const { filtered } = this;
    const more = filtered.length > MOST_CHOICES ? [`and ${counted(filtered.length - MOST_CHOICES)} more`] : [];
    fill(this.byId("choices"), [...filtered.slice(0, MOST_CHOICES).map(choice), ...more]);
    this.use([], true);
  }
}
