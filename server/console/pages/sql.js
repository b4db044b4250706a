// The SQL editor's page.

import { runSql, toApiError } from "../api/http.js";
import { isSelect, placeError } from "../model/sql-text.js";
import { h, patch } from "../ui/dom.js";
import { Editor } from "../ui/editor.js";
import { counted, sentence } from "../ui/format.js";
import { card, empty, notice } from "../ui/parts.js";
import { PagedTable, valueColumn } from "../ui/rows.js";
import { EXAMPLES } from "./examples.js";
import { href } from "./routes.js";

/** @import {Context} from "./routes.js" */

const DRAFT_KEY = "weir.draft";

/** @param {Context} context */
export function sqlPage(context) {
  const { monitor, signal } = context;
  const output = h("div", { class: "stack", "aria-live": "polite" });
  const runButton = h("button", { type: "button", class: "primary", title: "Ctrl+Enter" }, "Run");
  const name = h("input", { "aria-label": "Query name", placeholder: "query_name", required: true });
  const registerButton = h("button", { title: "Runs the SELECT continuously, under this name" }, "Register as query");
  const registration = h("form", { class: "tools" }, name, registerButton);
  let isRunning = false;

  const enable = () => {
    runButton.disabled = isRunning || editor.text.trim() === "";
    name.disabled = !isSelect(editor.text);
    registerButton.disabled = isRunning || name.disabled;
  };
  const run = async () => {
    if (runButton.disabled) return;
    const sql = editor.text;
    isRunning = true;
    enable();
    editor.showError(undefined);
    output.replaceChildren(notice("quiet", "Running…"));
    try {
      const { results, warnings = [] } = await runSql(sql, signal);
      // The monitor is refreshed first, so that a link to a new query finds that query.
      await monitor.poll();
      output.replaceChildren(
        ...warnings.map((warning) => notice("warning", sentence(warning))),
        ...(results.length > 0 ? results.map(outcome) : [notice("good", "Done")]),
      );
    } catch (error) {
      const { code, message } = toApiError(error);
      const place = placeError(message);
      if (editor.text === sql) editor.showError(place);
      const heading = place && h("strong", {}, `Line ${place.line}, column ${place.column}: `);
      const doubt = code === "UNREACHABLE" && ". The SQL may or may not have run.";
      output.replaceChildren(notice("bad", heading, place?.message ?? message, doubt));
    }
    isRunning = false;
    enable();
  };
  const editor = new Editor({
    text: sessionStorage.getItem(DRAFT_KEY) ?? "",
    placeholder: "Write SQL here, or start from an example",
    onRun: run,
    onChange() {
      enable();
      sessionStorage.setItem(DRAFT_KEY, editor.text);
    },
  });
  runButton.addEventListener("click", run);
  registration.addEventListener("submit", (event) => {
    event.preventDefault();
    // The editor holds exactly what is sent, so that an error's line is the one that the user sees.
    editor.replace(`CREATE QUERY ${identifier(name.value.trim())} AS\n${editor.text}`);
    void run();
  });
  enable();

  const hint = h("span", { class: "note" }, h("kbd", {}, "Ctrl"), " ", h("kbd", {}, "Enter"));
  const footer = h("footer", {}, h("div", { class: "tools" }, runButton, hint), registration);
  const script = card("Script", [exampleMenu(editor)], editor.element, footer);
  const columns = h("div", { class: "with-aside" }, h("div", { class: "stack" }, script, output), catalog(context));
  return h("div", { class: "stack" }, h("header", { class: "title" }, h("h1", {}, "SQL editor")), columns);
}

/** @param {Editor} editor */
function exampleMenu(editor) {
  const options = Object.entries(EXAMPLES).map(([title, sql]) => h("option", { value: sql }, title));
  const menu = h("select", { "aria-label": "Examples" }, h("option", { hidden: true }, "Examples"), ...options);
  menu.addEventListener("change", () => {
    editor.replace(menu.value);
    menu.selectedIndex = 0;
  });
  return menu;
}

/** @param {string} name */
const identifier = (name) => (/^[a-z_]\w*$/i.test(name) ? name : `"${name.replaceAll('"', '""')}"`);

/** @param {import("../api/types.js").StatementResult} result */
function outcome(result) {
  if ("message" in result) {
    const [, kind, name] = /^(?:created|replaced) (query|stream) (\S+)$/.exec(result.message) ?? [];
    const link = name && h("a", { href: href(kind === "query" ? "queries" : "streams", name) }, `Open ${name}`);
    return notice("good", sentence(result.message), link);
  }
  const table = new PagedTable();
  table.show({ columns: result.columns.map(valueColumn), rows: result.rows, note: counted(result.rows.length, "row") });
  return h("section", { class: "card answer", "aria-label": "Answer" }, table.element);
}

/**
 * The columns that SQL can name.
 * @param {Context} context
 */
function catalog({ monitor, signal }) {
  const list = h("div", { class: "catalog" });
  let shown = "";
  monitor.watch(() => {
    const items = [...monitor.streams, ...monitor.queries];
    // Drawing the list again would fold what the user has unfolded.
    const definitions = JSON.stringify(items.map(({ sql }) => sql));
    if (definitions === shown) return;
    shown = definitions;
    const entries = items.map(({ name, columns }, index) => {
      const lines = columns.map((column) => h("li", {}, column.name, h("small", { title: column.type }, column.type)));
      const kind = h("small", {}, index < monitor.streams.length ? "stream" : "query");
      return h("details", { open: index === 0 }, h("summary", {}, name, kind), h("ul", {}, ...lines));
    });
    patch(list, ...entries, items.length === 0 && empty("Nothing is defined yet"));
  }, signal);
  return card("Columns", [], list);
}
