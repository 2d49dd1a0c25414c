// Named groups of rows. A row's code is 0 for the rest, else one more than its group's place.

const MOST_GROUPS = 254; // a code is one byte
const BY_GROUPS = -2; // in the menu of colours

class Groups {
  constructor(explorer) {
    Object.assign(this, { explorer, codes: new Uint8Array(explorer.about.rows), names: [] });
    explorer.on("keep", "click", async () => {
      if (this.names.length >= MOST_GROUPS) throw new Error(`There can be ${MOST_GROUPS} groups at most. Remove some.`);
      this.edit(this.withSelection());
      explorer.clear();
      explorer.byId("groups").lastChild.querySelector("input").select();
      await explorer.colorBy(BY_GROUPS);
    });
  }

  withSelection() {
    const { codes, names, explorer } = this;
    let number = names.length + 1;
    while (names.includes(`group ${number}`)) number++;
    return { codes: codes.map((code, row) => (explorer.selected[row] ? names.length + 1 : code)), names: [...names, `group ${number}`] };
  }

  get column() {
    return { name: "Groups", index: BY_GROUPS, labels: this.names, values: Int32Array.from(this.codes).map((code) => code - 1), unlabelled: "rest" };
  }

  /** A change by the user, which a live source passes on. */
  edit(change) {
    this.take(change);
    this.explorer.tell("grouped");
  }

  take({ codes = this.codes, names }) {
    Object.assign(this, { codes, names });
    this.list();
    this.explorer.tell("groups");
  }

  rename(at, field) {
    const name = field.value.trim();
    field.value = this.names[at];
    if (name === this.names[at]) return;
    if (!name || name === "rest" || this.names.includes(name)) throw new Error(`A group cannot be called “${name}”. Give it a name of its own.`);
    field.value = name;
    this.names = this.names.with(at, name); // the list stays, or the click that ended the typing would be lost
    this.explorer.tell("groups");
    this.explorer.tell("grouped");
  }

  remove(at) {
    const codes = this.codes.map((code) => (code === at + 1 ? 0 : code - (code > at + 1)));
    this.edit({ codes, names: this.names.toSpliced(at, 1) });
  }

  list() {
    const { explorer, codes, names } = this;
    const counts = new Uint32Array(names.length + 1);
    for (const code of codes) counts[code]++;
    const line = (name, at) => {
      const field = element("input", { value: name, ariaLabel: "The group's name", onchange: () => explorer.attempt(() => this.rename(at, field)) });
      const choose = (event) => explorer.select((row) => codes[row] === at + 1, event.shiftKey);
      const count = Object.assign(button("plain", choose, `${counted(counts[at + 1])} rows`), { title: "Select them" });
      const remove = Object.assign(button("plain", () => this.remove(at), "✕"), { ariaLabel: "Remove the group" });
      return element("div", {}, swatch(labelColor(at, explorer)), field, count, remove);
    };
    fill(explorer.byId("groups"), names.map(line));
    explorer.byId("kept").hidden = !names.length;
  }
}
