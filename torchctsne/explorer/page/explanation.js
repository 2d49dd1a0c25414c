// What sets the selection apart: from the other rows or from a group. Or what parts two labels inside it.

const HEAD_START_MS = 150; // for lighting a selection up, before its explanation takes the processor
const NOTABLE = 0.05; // by which a label must be more common
const MOST_OFFERED = 200; // labels in a menu

/** Two histograms over the same bins, each scaled to its own peak. */
function histograms({ name, inside, outside, low, high, counts }) {
  const steps = (heights, kind) => {
    const peak = Math.max(...heights) || 1;
    const outline = heights.map((height, bin) => `V${1 - height / peak}H${bin + 1}`).join("");
    return shape("path", { class: kind, d: `M0,1${outline}V1Z` });
  };
  const words = `${name}: mean ${rounded(inside ?? NaN)} inside and ${rounded(outside ?? NaN)} outside, from ${rounded(low)} to ${rounded(high)}`;
  const frame = { viewBox: `0 0 ${counts[0].length} 1`, preserveAspectRatio: "none", role: "img" };
  return shape("svg", frame, shape("title", {}, words), steps(counts[1], "outside"), steps(counts[0], "inside"));
}

class Explanation {
  constructor(explorer) {
    Object.assign(this, { explorer, byId: explorer.byId, ticket: tickets() });
    explorer.watch("selection shown groups columns", () => this.explain());
    explorer.on("comparing", "change", () => this.explain());
  }

  /** Bring the menus up to date, and return the two sides that they ask for. */
  async question() {
    const { byId, explorer: { selected, groups, about, isLive } } = this;
    const labelled = about.columns.flatMap(({ name, hasLabels, groupsRows }, index) => (hasLabels && groupsRows ? [[index, name]] : []));
    offer(byId("compare"), [
      ["all", "with all other rows"],
      ...(isLive ? [["same", "with the same discounted labels"]] : []),
      ...groups.names.map((name) => [`with ${name}`, `with ${name}`]),
      ...(labelled.length ? [["between", "two labels among them"]] : []),
    ]);
    const choice = byId("compare").value;
    byId("between").hidden = choice !== "between";
    const group = 1 + groups.names.findIndex((name) => choice === `with ${name}`);
    if (group) return { selected, against: groups.codes.map((code, row) => code === group && !selected[row]), within: false };
    if (choice !== "between") return { selected, within: choice === "same" };

    offer(byId("between-column"), labelled);
    const { labels, values, index } = await this.explorer.column(Number(byId("between-column").value));
    const counts = new Uint32Array(labels.length);
    values.forEach((code, row) => (counts[code] += selected[row]));
    const present = [...counts.keys()].filter((code) => counts[code]).sort((a, b) => counts[b] - counts[a]).slice(0, MOST_OFFERED);
    const side = (menu, taken) => {
      offer(menu, present.filter((code) => code !== taken).map((code) => [`${index} ${code}`, labels[code]]));
      return Number(menu.value.split(" ")[1]);
    };
    const first = side(byId("between-first"));
    const [inside, against] = [first, side(byId("between-second"), first)].map((code) => selected.map((isIn, row) => isIn && values[row] === code));
    return { selected: inside, against, within: false };
  }

  /** Only the answer to the newest question is shown. */
  async explain() {
    const [{ explorer, byId }, isNewest] = [this, this.ticket()];
    let answer = null;
    byId("comparing").hidden = explorer.count < 2;
    byId("details").ariaBusy = "true";
    await new Promise((drawn) => setTimeout(drawn, HEAD_START_MS));
    try {
      const question = isNewest() && explorer.count > 1 && (await this.question());
      if (question?.against?.includes(1) === false) throw new Error("There are no rows on the other side of this comparison. Choose another.");
      if (question && (question.against || explorer.count < explorer.shownCount)) answer = await explorer.ask("explain", question);
    } catch (error) {
      if (isNewest()) throw error;
    } finally {
      if (isNewest()) this.show(answer);
    }
  }

  show(explanation) {
    const { explorer, byId } = this;
    const { features = [], measure = "" } = explanation ?? {};
    const labels = explanation?.labels.filter(({ inside, outside }) => inside > outside + NOTABLE) ?? [];
    const featureLine = (feature) => {
      const { name, column, weight } = feature;
      const link = Object.assign(button("plain", () => explorer.attempt(() => explorer.colorBy(column)), name), { title: `Colour by ${name}` });
      return tableLine(link, histograms(feature), (weight > 0 ? "+" : "") + weight.toFixed(2));
    };
    const labelLine = ({ column, label, inside, outside }) => {
      const text = `${column}: ${label}`;
      return tableLine(element("span", { title: text }, text), percent(inside), percent(outside));
    };
    byId("measure").textContent = measure;
    fill(byId("features"), features.map(featureLine));
    fill(byId("labels"), labels.map(labelLine));
    byId("labels").parentNode.hidden = !labels.length;
    byId("explanation").hidden = !explanation;
    byId("details").ariaBusy = "false";
  }
}
