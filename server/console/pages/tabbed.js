// The frame of a stream's or a query's page: a summary that follows the server, above one of several tabs.

import { h, patch } from "../ui/dom.js";
import { empty } from "../ui/parts.js";
import { href } from "./routes.js";

/** @import {Context} from "./routes.js" */

/**
 * @template Item
 * @typedef {object} Frame
 * @property {"streams" | "queries"} section
 * @property {() => Item[]} items
 * @property {(item: Item) => boolean} hasEnded
 * @property {(item: Item) => import("../ui/dom.js").Child[]} summary
 * @property {Tab<Item>[]} tabs
 */

/**
 * @template Item
 * @typedef {{id: string, title: string, open: (item: Item, context: Context) => HTMLElement, needsCluster?: true}} Tab
 */

/**
 * @template {{name: string, sql: string}} Item
 * @param {Frame<Item>} frame
 * @param {string} name
 * @param {string} tabId
 * @param {Context} context
 */
export function tabbedPage({ section, items, hasEnded, summary, tabs }, name, tabId, { monitor, signal }) {
  const head = h("div", { class: "stack" });
  const bar = h("nav", { class: "tabs", "aria-label": "Tabs" });
  const body = h("div");
  /** @type {Item | undefined} */
  let shown;
  let wasCluster = monitor.isCluster;
  let opened = new AbortController();
  signal.addEventListener("abort", () => opened.abort());

  monitor.watch(() => {
    const item = items().find((each) => each.name === name);
    patch(
      head,
      ...(item ? summary(item) : [monitor.updated ? missing(section, name) : empty("Connecting to the server…")]),
    );
    const offered = tabs.filter(({ needsCluster }) => !needsCluster || monitor.isCluster);
    const tab = offered.find(({ id }) => id === tabId) ?? offered[0];
    const links = offered.map(({ id, title }) =>
      h("a", { href: href(section, name, id), "aria-current": id === tab.id && "page" }, title),
    );
    patch(bar, ...links);
    bar.hidden = !item;
    // A query that had ended and runs again has been replaced, even if its SQL is the same.
    const isRevived = item && shown && hasEnded(shown) && !hasEnded(item);
    if (item?.sql !== shown?.sql || isRevived || wasCluster !== monitor.isCluster) {
      opened.abort();
      opened = new AbortController();
      body.replaceChildren(item ? tab.open(item, { monitor, signal: opened.signal }) : "");
    }
    shown = item;
    wasCluster = monitor.isCluster;
  }, signal);
  return h("div", { class: "stack" }, head, bar, body);
}

/**
 * @param {"streams" | "queries"} section
 * @param {string} name
 */
function missing(section, name) {
  const title = `There is no ${section === "streams" ? "stream" : "query"} named ${name}`;
  return empty(title, "It may have been dropped. ", h("a", { href: "#/" }, "The overview"), " lists what there is.");
}
