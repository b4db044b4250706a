// How uPlot draws: its axes, scales and strokes.

import { number } from "./format.js";

/**
 * @typedef {object} Look
 * @property {(value: number) => string} format Writes a value of y.
 * @property {boolean} isTime Whether x is in seconds since 1970.
 * @property {boolean} isMetric Metrics start at zero, and have gaps where they were not measured.
 * @property {number[]} [steps] The distances between ticks of y, if not powers of ten.
 */

/** These colours stand out from both the light and the dark background. */
export const COLORS = ["#1197a6", "#e8871e", "#7c6ff0", "#e0568b", "#4ca64c", "#3d8bf2", "#b8981f", "#8b8f9c"];

const [MINUTE, DAY] = [60, 86_400];
/** For each least distance between ticks: its label, and a second line where the year or the day changes. */
const TIME_LABELS = [
  [365 * DAY, "{YYYY}", null, null, null, null, null, null, 1],
  [28 * DAY, "{MMM}", "\n{YYYY}", null, null, null, null, null, 1],
  [DAY, "{MMM} {D}", "\n{YYYY}", null, null, null, null, null, 1],
  [MINUTE, "{HH}:{mm}", "\n{YYYY}-{MM}-{DD}", null, "\n{MMM} {D}", null, null, null, 1],
  [1, "{HH}:{mm}:{ss}", "\n{YYYY}-{MM}-{DD}", null, "\n{MMM} {D}", null, null, null, 1],
  [0.001, "{mm}:{ss}.{fff}", "\n{YYYY}-{MM}-{DD} {HH}h", null, null, null, null, null, 1],
];
const CLOCK_LABELS = [
  [MINUTE, "{HH}:{mm}"],
  [0.001, "{HH}:{mm}:{ss}"],
];
const FONT_PIXELS = 11;
const LEAST_DOT_SPACING = 14;

/**
 * A range that is wide enough for ticks. uPlot finds none, or never ends, where doubles cannot tell them apart.
 * @param {number} min
 * @param {number} max
 */
export function widened(min, max) {
  const least = Math.max(1e-9, 1e-11 * Math.abs(max));
  const margin = max - min < least ? Math.max(1, least) : 0;
  return { min: min - margin, max: max + margin };
}

/** @type {uPlot.Range.Function} */
const fromZero = (_plot, _min, max) => [0, max * 1.15 || 1];

/** @type {uPlot.Range.Function} */
function aroundValues(_plot, least, most) {
  const { min, max } = widened(least, most);
  return [min - (max - min) / 10, max + (max - min) / 10];
}

/**
 * Options for `lines` lines, whose data is x, then each one's final and provisional values.
 * @param {HTMLElement} element Lends its font, and its colours: of text, of borders and of the background.
 * @param {Look} look
 * @param {number} lines
 * @returns {uPlot.Options}
 */
export function chartOptions(element, look, lines) {
  const style = getComputedStyle(element);
  const axis = {
    stroke: () => style.color,
    font: `${FONT_PIXELS}px ${style.fontFamily}`,
    ticks: { show: false },
    gap: 8,
  };
  const timeLabels = look.isMetric ? CLOCK_LABELS : TIME_LABELS;
  return {
    width: element.clientWidth,
    height: element.clientHeight,
    padding: [10, 28, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false, y: false }, points: { show: false } },
    tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), "Etc/UTC"),
    scales: { x: { time: look.isTime }, y: { range: look.isMetric ? fromZero : aroundValues } },
    axes: [
      {
        ...axis,
        size: look.isMetric ? 26 : 42,
        space: 80,
        grid: { show: false },
        values: look.isTime ? timeLabels : (_plot, ticks) => ticks.map(number),
      },
      {
        ...axis,
        ...(look.steps && { incrs: look.steps }),
        size: (_plot, labels) => 16 + 0.6 * FONT_PIXELS * Math.max(3, ...(labels ?? []).map((label) => label.length)),
        grid: { stroke: () => style.borderColor, width: 1 },
        values: (_plot, ticks) => ticks.map(look.format),
      },
    ],
    series: [
      {},
      ...COLORS.slice(0, lines).flatMap((color, index) => strokes(color, look.isMetric && index === 0, look, style)),
    ],
  };
}

/**
 * A solid line, and a dashed one with hollow points for its provisional part.
 * @param {string} color
 * @param {boolean} isFilled
 * @param {Look} look
 * @param {CSSStyleDeclaration} style
 * @returns {uPlot.Series[]}
 */
function strokes(color, isFilled, { isMetric }, style) {
  const line = { stroke: color, width: 1.75, spanGaps: !isMetric };
  /** @type {uPlot.Series.Points.Filter} A point without neighbours is on no line, so it always gets a dot. */
  const dotted = ({ data, width }, series) => {
    const values = data[series];
    const present = [...values.keys()].filter((index) => values[index] !== null);
    if (!isMetric) return present.length * LEAST_DOT_SPACING <= width ? present : [];
    return present.filter((index) => (values[index - 1] ?? values[index + 1] ?? null) === null);
  };
  /** @type {uPlot.Series.Points.Filter} The dashes set out from a final point, which stays filled. */
  const hollow = ({ data }, series) => [...data[series].keys()].filter((index) => data[series - 1][index] === null);
  return [
    {
      ...line,
      fill: isFilled ? `${color}14` : undefined,
      points: { show: true, filter: dotted, size: 5, fill: color },
    },
    {
      ...line,
      dash: [5, 5],
      points: { show: true, filter: hollow, size: 8, width: 1.5, fill: () => style.backgroundColor },
    },
  ];
}
