// What surrounds every page: the navigation, and the state of the connection.

import { forgetToken, hasToken } from "../api/http.js";
import { h, patch } from "../ui/dom.js";
import { sentence } from "../ui/format.js";
import { badge, button, notice, queryState, stateTone, streamState } from "../ui/parts.js";
import { themeButton } from "../ui/theme.js";
import { href, parseRoute } from "./routes.js";

/** @import {Monitor} from "../model/monitor.js" */

/** @param {Monitor} monitor */
export function sidebar(monitor) {
  const links = h("nav", { "aria-label": "Pages" });
  const status = h("span", { class: "connection", role: "status" });
  const signOut = button("Sign out", () => {
    forgetToken();
    location.reload();
  });
  const update = () => {
    patch(links, ...navigation(monitor));
    if (monitor.error) patch(status, badge("Offline", "bad"));
    else patch(status, monitor.updated ? badge("Connected", "good") : badge("Connecting", "quiet"));
    signOut.hidden = !hasToken();
  };
  monitor.watch(update);
  addEventListener("hashchange", update);
  const logo = h("img", { src: "console/icon.svg", alt: "", width: 26, height: 26 });
  const brand = h("a", { class: "brand", href: "#/", "aria-label": "Weir" }, logo, h("span", {}, "Weir"));
  return h("aside", { class: "sidebar" }, brand, links, h("footer", {}, status, signOut, themeButton()));
}

/** @param {Monitor} monitor */
function navigation({ streams, queries }) {
  const route = parseRoute(location.hash);
  /** @type {(section: string, title: string) => HTMLElement} */
  const page = (section, title) =>
    h("a", { href: `#/${section}`, "aria-current": route.section === section && "page" }, title);
  /** @type {(section: "streams" | "queries", items: {name: string, state: string}[]) => HTMLElement | false} */
  const group = (section, items) => {
    const links = items.map(({ name, state }) => {
      const current = route.section === section && route.name === name && "page";
      const dot = h("i", { class: `dot ${stateTone(state)}` });
      return h("a", { href: href(section, name), title: `${name}: ${state}`, "aria-current": current }, dot, name);
    });
    return links.length > 0 && h("div", { class: "group" }, h("h2", {}, sentence(section)), ...links);
  };
  const streamStates = streams.map((stream) => ({ name: stream.name, state: streamState(stream) }));
  const queryStates = queries.map((query) => ({ name: query.name, state: queryState(query) }));
  const groups = [group("streams", streamStates), group("queries", queryStates)];
  return [page("", "Overview"), page("sql", "SQL editor"), ...groups];
}

/** @param {Monitor} monitor */
export function connectionNotice(monitor) {
  const element = h("div", { class: "offline" });
  monitor.watch(() => {
    const { error, updated } = monitor;
    const age = updated ? ` What you see is from ${updated.toISOString().slice(11, 19)} UTC.` : "";
    patch(element, error && notice("bad", h("strong", {}, `${sentence(error.message)}.`), `${age} Trying again…`));
  });
  return element;
}
