// What a stream or a query is: its SQL, and a query's plan.

import { runSql, toApiError } from "../api/http.js";
import { toText } from "../api/json.js";
import { codeBlock } from "../ui/code.js";
import { h } from "../ui/dom.js";
import { card, empty, notice } from "../ui/parts.js";

/** @param {string} sql */
export const definitionCard = (sql) => card("Definition", [], codeBlock(sql));

/**
 * @param {import("../api/types.js").Query} query
 * @param {import("./routes.js").Context} context
 */
export function planTab({ name, sql }, { monitor, signal }) {
  const plan = h("div", { class: "padded" }, empty("Loading…"));
  let isWanted = true;
  monitor.watch(async () => {
    if (!isWanted) return;
    isWanted = false;
    try {
      const [result] = (await runSql(`EXPLAIN "${name}"`, signal)).results;
      plan.replaceChildren(stages("rows" in result ? result.rows.map((row) => toText(row.plan)) : []));
    } catch (error) {
      plan.replaceChildren(notice("bad", `Cannot get the plan: ${toApiError(error).message}`));
      isWanted = true;
    }
  }, signal);
  return h("div", { class: "halves" }, card("Plan", [], plan), definitionCard(sql));
}

/**
 * An indented line of EXPLAIN is a remark on the stage before it.
 * @param {string[]} lines
 */
function stages(lines) {
  const list = h("ol", { class: "plan" });
  for (const line of lines) {
    const remark = /^\s+(keeps|freed): (.*)/s.exec(line);
    if (remark) list.lastElementChild?.append(h("p", {}, h("b", {}, remark[1]), " ", remark[2]));
    else list.append(h("li", {}, h("code", {}, line)));
  }
  return list;
}
