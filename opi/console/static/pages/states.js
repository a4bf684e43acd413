// Machine states: saving, listing, comparing and restoring them, and Phoebus's .snp files.

import { changer, get, post, request } from "../api.js";
import { attempt, showError, confirm, inform } from "../dialogs.js";
import { button, card, field, form, h, note, save, select, table, toolbar } from "../dom.js";
import { successive } from "../lifetime.js";
import { probe } from "../probe.js";
import { localTime, parseTime } from "../times.js";

const ROOT = "/api/states";
const NAMED_MISSING = 5;

const pathOf = (name, call = "") => `${ROOT}/${encodeURIComponent(name)}${call}`;
const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
const pvCell = (pv) => button(pv, () => probe(pv), { className: "link" });
const reasons = (byPv) =>
  table(
    ["PV", "Reason"],
    Object.entries(byPv).map(([pv, why]) => [pvCell(pv), why]),
  );

export async function show(root, { life }) {
  await new StatesPage(life).open(root);
  return "Machine states";
}

class StatesPage {
  list = h("div");
  detail = h("section.card", { hidden: true, tabIndex: -1 });

  constructor(life) {
    this.life = life;
    this.nextDetail = successive(life);
  }

  async open(root) {
    root.append(
      h(
        "div.sheet",
        {},
        card("Save the machine's settings", this.saver()),
        card("Saved states", this.list),
        this.detail,
      ),
    );
    await this.refresh();
  }

  saver() {
    const name = h("input", { required: true, maxLength: 60 });
    const [author, comment] = [h("input.short", { maxLength: 80 }), h("input.wide", { maxLength: 2000 })];
    const submit = h("button", changer(), "Save");
    const take = async () => {
      submit.disabled = true;
      const body = JSON.stringify({ author: author.value, comment: comment.value });
      await this.saved(
        await post(pathOf(name.value.trim()), {}, body).finally(() => (submit.disabled = false)),
      );
      name.value = comment.value = "";
    };
    const upload = async () => {
      const [file] = chooser.files;
      const reply = post(ROOT, { file: file.name, name: name.value.trim() }, await file.arrayBuffer());
      chooser.value = "";
      await this.saved(await reply);
    };
    const chooser = h("input", {
      type: "file",
      accept: ".snp,.csv",
      hidden: true,
      onchange: attempt("Not imported.", upload),
    });
    const importer = button("Import .snp…", () => chooser.click(), {
      title: "It takes the name typed here, or else the one in the file",
      ...changer(),
    });
    return form(
      attempt("Not saved.", take),
      field("Name", name),
      field("By", author),
      field("Comment", comment),
      submit,
      importer,
      chooser,
    );
  }

  async saved({ name, size, missing }) {
    const left = Object.keys(missing);
    inform(`Saved ${count(size, "setting")} as ${name}.`);
    if (left.length)
      showError(
        `${count(left.length, "setting")} could not be read:`,
        left.slice(0, NAMED_MISSING).join(", ") + (left.length > NAMED_MISSING ? ", …" : ""),
      );
    await this.refresh();
  }

  async refresh() {
    this.states = await get(ROOT, {}, this.life);
    const rows = this.states.map((state) => this.row(state));
    this.list.replaceChildren(
      rows.length ? table(["Name", "Saved", "By", "Settings", "Comment", ""], rows) : note("None yet."),
    );
  }

  row({ name, created, author, comment, size, missing, problem }) {
    const action = (verb, work, more) =>
      button(verb, attempt(`Cannot ${verb.toLowerCase()} ${name}.`, work), {
        className: "link",
        ariaLabel: `${verb} ${name}`,
        ...more,
      });
    const remove = async () => {
      if (!(await confirm(`Delete the state ${name}? This cannot be undone.`, "Delete"))) return;
      await request(pathOf(name), { method: "DELETE" });
      this.detail.hidden = true;
      await this.refresh();
    };
    const download = async () =>
      save(URL.createObjectURL(new Blob([await request(pathOf(name, "/snp"))])), `${name}.snp`);
    const uses = problem
      ? []
      : [
          action("Compare", () => this.compare(name, "")),
          action("Restore", () => this.plan(name)),
          action("Export", download),
        ];
    const remark = problem ? h("span.problem", {}, problem) : comment;
    return [
      h("strong", {}, name),
      h("td.time", {}, problem ? "" : localTime(parseTime(created))),
      author,
      missing ? h("span.problem", {}, `${size} of ${size + missing} (partial)`) : size,
      remark,
      h("td.links", {}, uses, action("Delete", remove, changer())),
    ];
  }

  present(title, ...content) {
    this.detail.replaceChildren(h("h2", {}, title), ...content.filter(Boolean));
    this.detail.hidden = false;
    this.detail.focus();
  }

  async ask(title, path, parameters) {
    const life = this.nextDetail();
    this.present(title, note("Reading…"));
    try {
      return await get(path, parameters, life);
    } catch (error) {
      this.detail.hidden = !life.aborted;
      throw error;
    }
  }

  async compare(name, other) {
    const title = `Compare ${name}`;
    const rows = await this.ask(title, pathOf(name, "/diff"), { with: other });
    const others = [
      ["", "the machine now"],
      ...this.states.map((each) => each.name).filter((each) => each !== name),
    ];
    const cells = ({ pv, description, values }) => [
      pvCell(pv),
      description,
      ...values.map((value) => value ?? h("span.note", {}, "no value")),
    ];
    this.present(
      title,
      toolbar(
        field(
          "With",
          select(
            others,
            other,
            attempt("Cannot compare.", (chosen) => this.compare(name, chosen)),
          ),
        ),
        h("span.note", {}, count(rows.length, "difference")),
      ),
      ...this.states
        .filter((each) => each.missing && [name, other].includes(each.name))
        .map((each) => note(`${each.name} was saved in part: it lacks ${count(each.missing, "PV")}.`)),
      rows.length && table(["PV", "Description", name, other || "Now"], rows.map(cells)),
    );
  }

  async plan(name) {
    const title = `Restore ${name}`;
    const plan = await this.ask(title, pathOf(name, "/plan"));
    const { created, changes, unchanged, skipped, blocked, partial, unfinished } = plan;
    const ticks = changes.map(({ pv }) =>
      h("input", {
        type: "checkbox",
        checked: true,
        value: pv,
        ariaLabel: `Restore ${pv}`,
        onchange: () => label(),
      }),
    );
    const chosen = () => ticks.filter((each) => each.checked).map((each) => each.value);
    const go = button(
      "",
      attempt("The restore's outcome is not known.", () => this.restore(name, created, chosen())),
      { className: "primary", ...changer() },
    );
    const label = () =>
      (go.textContent = chosen().length
        ? `Write ${count(chosen().length, "setting")}`
        : "Only verify the readbacks");
    const tickAll = ({ target }) => {
      for (const each of ticks) each.checked = target.checked;
      label();
    };
    const all = h("input", { type: "checkbox", checked: true, ariaLabel: "Restore all", onchange: tickAll });
    const folded = (byPv, words, open) =>
      Object.keys(byPv).length &&
      h(
        "details",
        { open },
        h("summary", {}, `${count(Object.keys(byPv).length, "PV")} ${words}`),
        reasons(byPv),
      );
    label();
    this.present(
      title,
      toolbar(
        go,
        h(
          "span.note",
          {},
          `${changes.length} to change, ${unchanged} already as saved. Nothing has been written yet.`,
        ),
      ),
      unfinished && note(`Warning: ${unfinished}.`),
      partial && note(`${name} was ${partial}.`),
      folded(blocked, "cannot be restored", true),
      folded(skipped, "will be skipped", false),
      changes.length &&
        table(
          [all, "PV", "Description", "Now", "Will be"],
          changes.map(({ pv, description, values }, index) => [
            h("td.tick", {}, ticks[index]),
            pvCell(pv),
            description,
            values[0],
            h("strong", {}, values[1]),
          ]),
        ),
    );
  }

  async restore(name, created, pvs) {
    if (
      pvs.length &&
      !(await confirm(`Write ${count(pvs.length, "setting")} of ${name} to the machine?`, "Restore"))
    )
      return;
    const [title, life] = [`Restore ${name}`, this.nextDetail()];
    this.present(title, note("Writing, and waiting for the readbacks…"));
    const reply = post(pathOf(name, "/restore"), {}, JSON.stringify({ created, pvs }));
    const { restored, failures, left } = await reply.finally(() => (this.detail.hidden = !life.aborted));
    const failed = Object.keys(failures);
    const verdict = `Restored and verified ${count(restored.length, "setting")}${failed.length ? `; ${failed.length} failed` : ""}.`;
    if (life.aborted) return failed.length ? showError(verdict, failed.join(", ")) : inform(verdict);
    this.present(
      title,
      h(failed.length ? "p.problem" : "p", { role: "status" }, h("strong", {}, verdict)),
      failed.length && reasons(failures),
      left.length &&
        note(
          `Left as they are, since they were not ticked or changed after the plan was shown: ${left.join(", ")}`,
        ),
    );
    await this.refresh(); // the state before the restore has been saved
  }
}
