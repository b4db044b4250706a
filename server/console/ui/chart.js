// A line chart with a legend and a tooltip, which follows its size and the theme.

import { COLORS, chartOptions, widened } from "./chart-options.js";
import { h, patch } from "./dom.js";
import { cut, number, time } from "./format.js";
import { theme } from "./theme.js";

/** @import {Line} from "../model/plot.js" */
/** @import {Look} from "./chart-options.js" */

const MAX_LABEL_CHARACTERS = 40;

export class Chart {
  #canvas = h("div", { class: "canvas", role: "img" });
  #message = h("p", { class: "message" });
  #tooltip = h("div", { class: "tooltip", hidden: true });
  #legend = h("ul", { class: "legend" });
  element = h("div", { class: "chart" }, this.#canvas, this.#message, this.#tooltip, this.#legend);

  /** @type {uPlot | undefined} */
  #plot;
  /** @type {{xs: number[], lines: Line[], look: Look, range?: {min: number, max: number}} | undefined} */
  #content;

  /**
   * @param {string} description For screen readers.
   * @param {AbortSignal} signal
   */
  constructor(description, signal) {
    this.#canvas.ariaLabel = description;
    const sizes = new ResizeObserver(() => {
      this.#plot?.setSize({ width: this.#canvas.clientWidth, height: this.#canvas.clientHeight });
      this.#render();
    });
    sizes.observe(this.#canvas);
    theme.addEventListener("change", () => this.#plot?.redraw(false), { signal });
    signal.addEventListener("abort", () => {
      sizes.disconnect();
      this.#discard();
    });
  }

  /**
   * @param {number[]} xs In ascending order.
   * @param {Line[]} lines
   * @param {Look} look
   * @param {{min: number, max: number}} [range] Of x; by default, that of `xs`.
   */
  draw(xs, lines, look, range) {
    if (look !== this.#content?.look || lines.length !== this.#content.lines.length) this.#discard();
    this.#content = { xs, lines, look, range };
    patch(this.#message);
    patch(this.#legend, ...lines.map((line, index) => h("li", {}, ...key(line, index))));
    this.#render();
  }

  /** @param {string} message */
  showInstead(message) {
    this.#discard();
    patch(this.#message, message);
    patch(this.#legend);
  }

  #discard() {
    this.#plot?.destroy();
    this.#plot = undefined;
    this.#content = undefined;
    this.#tooltip.hidden = true;
  }

  #render() {
    // Until the chart is in the document, it has neither a size nor colours.
    if (!this.#content || this.#canvas.clientWidth === 0) return;
    const { xs, lines, look, range } = this.#content;
    /** @type {uPlot.AlignedData} */
    const data = [xs, ...lines.flatMap((line) => [line.values, dashes(line)])];
    const hooks = { setCursor: [(/** @type {uPlot} */ plot) => this.#point(plot)] };
    this.#plot ??= new uPlot({ ...chartOptions(this.#canvas, look, lines.length), hooks }, data, this.#canvas);
    this.#plot.setData(data, false);
    this.#plot.setScale("x", range ?? widened(xs[0], xs[xs.length - 1]));
  }

  /** @param {uPlot} plot */
  #point({ cursor: { idx, left = -1 }, over }) {
    this.#tooltip.hidden = true;
    if (!this.#content || typeof idx !== "number" || left < 0 || idx >= this.#content.xs.length) return;
    const { xs, lines, look } = this.#content;
    const readings = lines.flatMap((line, index) => {
      const value = line.values[idx] ?? line.provisional?.[idx] ?? null;
      return value === null ? [] : [h("div", {}, ...key(line, index), h("b", {}, look.format(value)))];
    });
    const x = look.isMetric ? Math.round(xs[idx]) : xs[idx];
    const place = look.isTime ? `${time(new Date(x * 1000).toISOString())} UTC` : number(x);
    const isProvisional = lines.some((line) => typeof line.provisional?.[idx] === "number");
    patch(this.#tooltip, h("strong", {}, place, isProvisional && " · provisional"), ...readings);
    this.#tooltip.hidden = readings.length === 0;
    const side = left > over.clientWidth / 2 ? -this.#tooltip.offsetWidth - 12 : 12;
    this.#tooltip.style.left = `${Math.max(0, this.#canvas.offsetLeft + over.offsetLeft + left + side)}px`;
  }
}

/**
 * @param {Line} line
 * @param {number} index
 */
function key(line, index) {
  const swatch = h("i", { class: "swatch" });
  swatch.style.background = COLORS[index];
  return [swatch, cut(line.label, MAX_LABEL_CHARACTERS)];
}

/**
 * The provisional values, joined to the final one before them.
 * @param {Line} line
 */
function dashes({ values, provisional = values.map(() => null) }) {
  const first = provisional.findIndex((value) => value !== null);
  const joint = values.findLastIndex((value, index) => value !== null && index < first);
  return joint < 0 ? provisional : provisional.with(joint, values[joint]);
}
