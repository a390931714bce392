// Curves with their bands, over time and over the gait cycle; and the marks of events and lost frames.

function ticks(low, high, most) {
  const rough = (high - low) / most || 1, power = 10 ** Math.floor(Math.log10(rough));
  const size = power * [1, 2, 5, 10].find((factor) => factor * power >= rough), found = [];
  for (let i = Math.ceil(low / size); i * size <= high; i++) found.push(+(i * size).toPrecision(10) + 0);
  return found;
}

const percentOf = (from, to) => (value) => (100 * (value - from)) / (to - from || 1);

/** A layer that clips, and whose units are percent of the box. */
const layer = (svg) => shape(svg, "svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" });

/**
 * Each curve has a `side`, and `points` of [x, value, low, high]. Behind them lies the `usual` band, of [x, low, high].
 * Gives the layer that they are on.
 */
function drawCurves(svg, curves, from, to, unit, usual = []) {
  let low = Math.min(...usual.map((point) => point[1] - 2)), high = Math.max(...usual.map((point) => point[2] + 2));
  for (const { points } of curves) {
    for (const [, value, least, most] of points) {
      if (Number.isFinite(value)) [low, high] = [Math.min(low, (least ?? value) - 2), Math.max(high, (most ?? value) + 2)];
    }
  }
  if (!(low < high)) [low, high] = [-10, 10];
  const x = percentOf(from, to), y = percentOf(high, low);
  svg.replaceChildren();
  for (const value of ticks(low, high, 6)) {
    shape(svg, "line", { x2: "100%", y1: `${y(value)}%`, y2: `${y(value)}%`, class: "rule" });
    shape(svg, "text", { x: -5, y: `${y(value)}%`, dy: 4, "text-anchor": "end" }, `${value}°`.replace("-", "−"));
  }
  for (const value of ticks(from, to, unit === "%" ? 5 : 8)) {
    shape(svg, "text", { x: `${x(value)}%`, y: "100%", dy: 16, "text-anchor": "middle" }, value + unit);
  }
  const drawn = layer(svg), edge = (field) => usual.map((point) => [x(point[0]), y(point[field])]);
  if (usual.length) shape(drawn, "path", { d: `${pathThrough([...edge(1), ...edge(2).reverse()])}Z`, class: "usual" });
  for (const { side, points } of curves) {
    const line = (part, field) => part.map((point) => [x(point[0]), y(point[field] ?? point[1])]);
    const parts = stretches(points, (point) => Number.isFinite(point[1]));
    const band = parts.map((part) => `${pathThrough([...line(part, 2), ...line(part, 3).reverse()])}Z`);
    shape(drawn, "path", { d: band.join(""), class: `band ${side}` });
    // A line of no length shows a lone frame as a dot.
    shape(drawn, "path", { d: parts.map((part) => `${pathThrough(line(part, 1))}h0`).join(""), class: `curve ${side}` });
  }
  return drawn;
}

/** An empty plot at the end of `parent`. */
function addPlot(parent) {
  const figure = append(parent, "figure", "", "plot"), caption = append(figure, "figcaption");
  const area = append(figure, "div", "", "area");
  return { figure, caption, area, svg: shape(area, "svg", { role: "img" }) };
}

function drawCycles(parent) {
  for (const { activity, name, curves, usual } of run.cycles) {
    if (activity !== (parent.dataset.activity ?? "")) continue;
    const { caption, svg } = addPlot(parent);
    append(caption, "b", name);
    for (const { side } of curves) append(caption, "span", side, sideOf(side));
    if (usual.length) append(caption, "span", "usual", "usual");
    svg.ariaLabel = `${name} over the gait cycle`;
    drawCurves(svg, curves, 0, 100, "%", usual);
  }
  const hint = "The mean gait cycle, from a foot's strike (0%) to its next (100%).";
  append(parent, "p", `${hint} Here the hip's flexion is the thigh's angle from the vertical.`, "hint");
  if (parent.querySelector(".usual")) append(parent, "p", run.usualWords, "hint");
}

const spans = [1, 2].flatMap((state) =>
  stretches(times.keys(), (row) => states[row] === state).map((rows) => [STATES[state], rows[0], rows.at(-1)]));

/** Tints the stretches in which the person was not followed. `x` places a row's time. */
function drawSpans(parent, x) {
  for (const [state, first, last] of spans) {
    const [from, to] = [x(times[first] - step / 2), x(times[last] + step / 2)];
    shape(parent, "rect", { x: from, width: to - from, height: 100, class: `span ${state}` });
  }
}

/** Left events stand on a line at `middle` and right ones hang from it; those of both sides cross it. */
function drawEvents(parent, events, x, middle, size) {
  for (const { time, side, event } of events) {
    const length = ["strike", "turn"].includes(event) ? size : size / 2.5;
    const [y1, y2] = [middle - length * (side !== "right"), middle + length * (side !== "left")];
    shape(parent, "line", { x1: x(time), x2: x(time), y1, y2, class: `event ${sideOf(side)}` });
  }
}
