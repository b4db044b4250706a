// The last minutes of the server's metrics, as rates, quantiles and levels.

import { parseNumber } from "../api/prometheus.js";

/** @import {Metrics} from "../api/prometheus.js" */

/**
 * A figure that was not measured is absent. Times are in seconds, sizes in bytes, and rates for a second.
 * @typedef {"input" | "output" | "rejected" | "late" | "failed" | "cpu"} Rate
 * @typedef {"state" | "backlog" | "memory" | "checkpointSize" | "checkpointWritten" | "checkpointTime"} Level
 * @typedef {Rate | Level | "lag" | "p50" | "p99"} Figure
 * @typedef {Partial<Record<Figure, number>>} Figures
 */

/**
 * Streams and queries share one set of names. The whole server is under `SERVER`.
 * @typedef {{time: number, figures: Map<string, Figures>}} Point
 * @typedef {Map<number, number>} Histogram The count at or below each bound.
 * @typedef {{time: number, metrics: Metrics}} Scrape
 */

export const SERVER = "";
export const SPAN_SECONDS = 300;
const RATE_SECONDS = 10;
/** A longer pause between two scrapes is a gap in the charts. */
const GAP_SECONDS = 8;

/** @type {[string, Rate][]} */
const RATES = [
  ["weir_stream_rows_total", "input"],
  ["weir_stream_rejected_rows_total", "rejected"],
  ["weir_query_input_rows_total", "input"],
  ["weir_query_rows_total", "output"],
  ["weir_query_late_rows_total", "late"],
  ["weir_query_failed_rows_total", "failed"],
  ["process_cpu_seconds_total", "cpu"],
];

/** @type {[string, Level][]} */
const LEVELS = [
  ["weir_query_state_bytes", "state"],
  ["weir_query_backlog_rows", "backlog"],
  ["weir_checkpoint_size_bytes", "checkpointSize"],
  ["weir_checkpoint_written_bytes", "checkpointWritten"],
  ["weir_checkpoint_duration_seconds", "checkpointTime"],
  ["process_resident_memory_bytes", "memory"],
];

export class History {
  /** @type {Point[]} */
  points = [];
  /** @type {Scrape[]} */
  #recent = [];

  /**
   * @param {number} time
   * @param {Metrics} metrics
   */
  add(time, metrics) {
    const last = this.#recent.at(-1);
    if (last && (time - last.time > GAP_SECONDS || time < last.time || started(last.metrics) !== started(metrics))) {
      this.#recent = [];
      this.points.push({ time: (last.time + time) / 2, figures: new Map() });
    }
    this.#recent = this.#recent.filter((scrape) => time - scrape.time <= RATE_SECONDS);
    this.points = this.points.filter((point) => point.time < time && time - point.time <= SPAN_SECONDS);
    this.points.push({ time, figures: measure({ time, metrics }, this.#recent.at(0)) });
    this.#recent.push({ time, metrics });
  }

  /** @param {string} name */
  latest(name) {
    return this.points.at(-1)?.figures.get(name) ?? {};
  }

  /**
   * @param {string} name
   * @param {Figure} figure
   */
  values(name, figure) {
    return this.points.map((point) => point.figures.get(name)?.[figure] ?? null);
  }
}

/** @param {Metrics} metrics */
const started = (metrics) => metrics.get("process_start_time_seconds")?.[0].value;

/**
 * @param {Scrape} now
 * @param {Scrape | undefined} before
 */
function measure(now, before) {
  /** @type {Map<string, Figures>} */
  const figures = new Map();
  /** @type {(name: string, figure: Figure, value: number) => void} */
  const add = (name, figure, value) => {
    const own = figures.get(name) ?? {};
    own[figure] = (own[figure] ?? 0) + value;
    figures.set(name, own);
  };

  for (const [metric, level] of LEVELS) {
    for (const [name, value] of byName(now, metric)) {
      for (const owner of new Set([name, SERVER])) add(owner, level, value);
    }
  }
  for (const kind of ["stream", "query"]) {
    for (const [name, watermark] of byName(now, `weir_${kind}_watermark_timestamp_seconds`)) {
      add(name, "lag", Math.max(0, now.time - watermark));
    }
  }
  if (!before) return figures;

  for (const [metric, rate] of RATES) {
    const earlier = byName(before, metric);
    for (const [name, value] of byName(now, metric)) {
      // Only streams count towards the server's input, because queries read the same rows again.
      const owners = metric === "weir_query_input_rows_total" ? [name] : new Set([name, SERVER]);
      for (const owner of owners) add(owner, rate, increase(earlier.get(name), value) / (now.time - before.time));
    }
  }
  for (const [name, histogram] of latencies(now, before)) {
    if (!histogram.get(Infinity)) continue;
    add(name, "p50", quantile(histogram, 0.5));
    add(name, "p99", quantile(histogram, 0.99));
  }
  return figures;
}

/**
 * @param {Scrape} scrape
 * @param {string} metric
 */
function byName({ metrics }, metric) {
  return new Map(metrics.get(metric)?.map(({ labels, value }) => [labels.stream ?? labels.query ?? SERVER, value]));
}

/**
 * A counter that is new, or has gone down, began at zero in between.
 * @param {number | undefined} earlier
 * @param {number} value
 */
const increase = (earlier, value) => (earlier === undefined || earlier > value ? value : value - earlier);

/**
 * The deliveries between two scrapes.
 * @param {Scrape} now
 * @param {Scrape} before
 */
function latencies(now, before) {
  const buckets = (/** @type {Scrape} */ scrape) => scrape.metrics.get("weir_query_latency_seconds_bucket") ?? [];
  const earlier = new Map(buckets(before).map(({ labels, value }) => [`${labels.query} ${labels.le}`, value]));
  /** @type {Map<string, Histogram>} */
  const histograms = new Map();
  for (const { labels, value } of buckets(now)) {
    const bound = parseNumber(labels.le);
    const count = increase(earlier.get(`${labels.query} ${labels.le}`), value);
    for (const name of [labels.query, SERVER]) {
      const histogram = histograms.get(name) ?? new Map();
      histograms.set(name, histogram.set(bound, (histogram.get(bound) ?? 0) + count));
    }
  }
  return histograms;
}

/**
 * Interpolates within a bucket, as Prometheus does.
 * @param {Histogram} histogram
 * @param {number} share
 */
function quantile(histogram, share) {
  const rank = share * (histogram.get(Infinity) ?? 0);
  let [lower, below] = [0, 0];
  for (const [upper, count] of histogram) {
    if (upper === Infinity) break;
    if (count >= rank) return lower + ((upper - lower) * (rank - below)) / (count - below);
    [lower, below] = [upper, count];
  }
  return lower;
}
