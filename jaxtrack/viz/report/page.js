"use strict";
// One row of the run is shown at a time; `show` moves every view to it.

const byId = (id) => document.getElementById(id);
const run = JSON.parse(byId("content").textContent);

function unpack(text, Kind) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Kind(bytes.buffer);
}

const times = unpack(run.times, Float64Array), count = times.length;
const [lost, guessed] = [run.lost, run.guessed].map((text) => unpack(text, Uint8Array));
const [angles, anglesSd, joints, jointsSd, pixels] =
  [run.angles, run.anglesSd, run.joints, run.jointsSd, run.pixels].map((text) => unpack(text, Float32Array));
const duration = times[count - 1] - times[0], step = duration / (count - 1) || 1 / 30;
const BAND = 1.645; // standard deviations either side that hold 90% of a normal
const MIDDLE = "#e8eaed", FAINT = "#9aa3af", RULE = "#343944";
let row = 0, playing = null;

const sideOf = (name) => (/^(left|right)/.exec(name) || [""])[0];
const colourOf = (name) => run.colours[sideOf(name)] || MIDDLE;
const words = (name) => name.replaceAll("_", " ");
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));

function append(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function rowAt(time) {
  let low = 0, high = count - 1;
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((times[middle] + times[middle + 1]) / 2 < time) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** A cleared context in CSS pixels, and the canvas's size in them. */
function surface(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas, ratio = devicePixelRatio;
  Object.assign(canvas, { width: width * ratio, height: height * ratio });
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.lineJoin = pen.lineCap = "round";
  return { pen, width, height };
}

function trace(pen, points) {
  pen.beginPath();
  for (const point of points) pen.lineTo(point[0], point[1]);
}

function stroke(pen, points, colour, width) {
  trace(pen, points);
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.stroke();
}

/** The [first, last] rows of each stretch in which `test` holds. */
function stretches(test) {
  const found = [];
  for (let i = 0; i < count; i++) {
    if (!test(i)) continue;
    if (found.length && found.at(-1)[1] === i - 1) found.at(-1)[1] = i;
    else found.push([i, i]);
  }
  return found;
}
const lostSpans = stretches((i) => lost[i]);

// Words and tables

function writeWords() {
  for (const [name, colour] of Object.entries(run.colours)) document.body.style.setProperty(`--${name}`, colour);
  byId("title").textContent = run.title;
  document.title = `${run.title}: jaxtrack report`;
  for (const line of run.summary) append(byId("summary"), "p", line, /LOST|DO NOT TRUST/.test(line) ? "lost" : "");
  for (const note of run.notes.length ? run.notes : ["Nothing was noted."]) append(byId("notes"), "li", note);
  for (const [term, fact] of run.facts) {
    append(byId("facts"), "dt", term);
    append(byId("facts"), "dd", fact);
  }
  for (const range of run.ranges) {
    const line = append(byId("ranges").tBodies[0], "tr");
    append(line, "td", words(range.name), sideOf(range.name));
    if (range.held) append(line, "td", range.frames ? "not tracked" : "never measured").colSpan = 5;
    else {
      for (const value of [range.least, range.most, range.most - range.least]) append(line, "td", Math.round(value) + 0);
      append(line, "td", range.sd.toFixed(1));
      append(line, "td", range.frames);
    }
  }
}

// The skeleton

const jointOf = (values, index, size = 3) =>
  Array.from(values.subarray((row * run.jointCount + index) * size, (row * run.jointCount + index + 1) * size));
const everyJoint = (values, size) => Array.from({ length: run.jointCount }, (_, i) => jointOf(values, i, size));
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const view = { yaw: Math.atan2(run.viewDirection[1], run.viewDirection[0]) + 0.6, pitch: 0.25, zoom: 1 };

function drawSticks(pen, points) {
  const depth = ([, chain]) => chain.reduce((sum, i) => sum + (points[i][2] || 0), 0) / chain.length;
  for (const [name, chain] of [...run.chains].sort((a, b) => depth(b) - depth(a))) {
    stroke(pen, chain.map((i) => points[i]), lost[row] ? run.colours.lost : colourOf(name), 3);
  }
}

function drawSpace() {
  const { pen, width, height } = surface(byId("space")), places = everyJoint(joints);
  const centre = [0, 1, 2].map((axis) => places.reduce((sum, place) => sum + place[axis], 0) / places.length);
  if (!centre.every(Number.isFinite)) return;
  if (centre[2] > -0.2 && centre[2] < 1.4) centre[2] = 0.85; // the floor keeps still unless the person leaves it
  const { sin, cos } = Math, scale = (view.zoom * height) / 2.4;
  const right = [sin(view.yaw), -cos(view.yaw), 0];
  const up = [cos(view.yaw) * sin(view.pitch), sin(view.yaw) * sin(view.pitch), cos(view.pitch)];
  const ahead = [cos(view.yaw) * cos(view.pitch), sin(view.yaw) * cos(view.pitch), -sin(view.pitch)];
  const project = (place) => {
    const offset = place.map((value, axis) => value - centre[axis]);
    return [width / 2 + scale * dot(offset, right), height / 2 - scale * dot(offset, up), dot(offset, ahead)];
  };
  const [x, y] = centre.map((value) => Math.round(2 * value) / 2);
  for (let d = -1.5; d <= 1.5; d += 0.5) {
    stroke(pen, [project([x + d, y - 1.5, 0]), project([x + d, y + 1.5, 0])], RULE, 1);
    stroke(pen, [project([x - 1.5, y + d, 0]), project([x + 1.5, y + d, 0])], RULE, 1);
  }
  for (const [, chain] of run.chains) stroke(pen, chain.map((i) => project([...places[i].slice(0, 2), 0])), "#0008", 4);
  const points = places.map(project);
  pen.fillStyle = "#ffffff12";
  everyJoint(jointsSd).forEach((sd, index) => {
    const covariance = (a, b) => scale ** 2 * sd.reduce((sum, value, axis) => sum + value ** 2 * a[axis] * b[axis], 0);
    const xx = covariance(right, right), xy = -covariance(right, up), yy = covariance(up, up);
    const mean = (xx + yy) / 2, skew = Math.hypot((xx - yy) / 2, xy);
    const radii = [mean + skew, mean - skew].map((variance) => Math.sqrt(Math.max(variance, 0)));
    pen.beginPath();
    pen.ellipse(points[index][0], points[index][1], ...radii, Math.atan2(2 * xy, xx - yy) / 2, 0, 2 * Math.PI);
    pen.fill();
  });
  drawSticks(pen, points);
}

function drawImage() {
  const { pen, width, height } = surface(byId("image")), [across, down] = run.imageSize;
  const scale = Math.min(width / across, height / down);
  const left = (width - scale * across) / 2, top = (height - scale * down) / 2;
  pen.fillRect(left, top, scale * across, scale * down);
  drawSticks(pen, everyJoint(pixels, 2).map(([u, v]) => [left + scale * u, top + scale * v]));
}

function turn(across, down) {
  view.yaw -= across / 100;
  view.pitch = clamp(view.pitch + down / 100, -Math.PI / 2, Math.PI / 2);
  drawSpace();
}

/** Calls `move` with each event of a drag on the element, and the one before it. */
function onDrag(element, move) {
  let last = null;
  element.onpointerdown = (event) => {
    element.setPointerCapture(event.pointerId);
    move(event, (last = event));
  };
  element.onpointermove = (event) => {
    if (!last) return;
    move(event, last);
    last = event;
  };
  element.onpointerup = element.onpointercancel = () => (last = null);
}

// Angles

const MARGIN = { left: 42, right: 12, top: 6, bottom: 22 };
const FIRST_SHOWN = /^(knee|hip|ankle|elbow|shoulder)_flexion$|^pelvis_pitch$/;
const plots = new Map();
const cell = (values, i, column) => values[i * run.ranges.length + column];
const xOf = (plot, time) =>
  MARGIN.left + ((time - times[0]) / (duration || 1)) * (plot.canvas.clientWidth - MARGIN.left - MARGIN.right);

function ticks(low, high, most) {
  const rough = (high - low) / most || 1, power = 10 ** Math.floor(Math.log10(rough));
  const size = power * [1, 2, 5, 10].find((factor) => factor * power >= rough), found = [];
  for (let i = Math.ceil(low / size); i * size <= high; i++) found.push(+(i * size).toPrecision(10) + 0);
  return found;
}

function drawPlot(plot) {
  const { pen, width, height } = surface(plot.canvas), bottom = height - MARGIN.bottom;
  const edge = (i, column, sign) => cell(angles, i, column) + sign * BAND * cell(anglesSd, i, column);
  // The axis suits what was measured; a guess's band may run off it.
  let low = Infinity, high = -Infinity;
  for (const measured of [true, false]) {
    if (low < high) break;
    for (const column of plot.columns) {
      for (let i = 0; i < count; i++) {
        if ((measured && cell(guessed, i, column)) || !Number.isFinite(edge(i, column, 1))) continue;
        [low, high] = [Math.min(low, edge(i, column, -1) - 2), Math.max(high, edge(i, column, 1) + 2)];
      }
    }
  }
  if (!(low < high)) [low, high] = [-10, 10];
  const left = xOf(plot, times[0]), span = width - MARGIN.left - MARGIN.right;
  const x = (time) => left + ((time - times[0]) / (duration || 1)) * span;
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - MARGIN.top);
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: FAINT, textAlign: "right" });
  for (const value of ticks(low, high, 5)) {
    stroke(pen, [[left, y(value)], [left + span, y(value)]], RULE, 1);
    pen.fillText(`${value}°`, left - 5, y(value) + 4);
  }
  pen.textAlign = "center";
  for (const time of ticks(times[0], times[count - 1], width / 70)) pen.fillText(`${time} s`, x(time), height - 6);
  pen.beginPath();
  pen.rect(left, MARGIN.top, span, bottom - MARGIN.top);
  pen.clip();
  pen.fillStyle = `${run.colours.lost}38`;
  for (const [first, last] of lostSpans) {
    const from = x(times[first] - step / 2);
    pen.fillRect(from, 0, Math.max(1, x(times[last] + step / 2) - from), height);
  }
  for (const column of plot.columns) {
    const colour = colourOf(run.ranges[column].name);
    const line = ([first, last], sign) =>
      Array.from(times.subarray(first, last + 1), (time, i) => [x(time), y(edge(first + i, column, sign))]);
    trace(pen, line([0, count - 1], 1).concat(line([0, count - 1], -1).reverse()));
    pen.fillStyle = `${colour}38`;
    pen.fill();
    pen.setLineDash([2, 4]);
    for (const [first, last] of stretches((i) => cell(guessed, i, column))) {
      stroke(pen, line([Math.max(first - 1, 0), last + 1], 0), colour, 1);
    }
    pen.setLineDash([]);
    for (const rows of stretches((i) => !cell(guessed, i, column))) stroke(pen, line(rows, 0), colour, 1.8);
  }
}

function makePlots() {
  run.ranges.forEach(({ name }, column) => {
    const kind = name.replace(/^(left|right)_/, "");
    if (!plots.has(kind)) plots.set(kind, { columns: [] });
    plots.get(kind).columns.push(column);
  });
  for (const [kind, plot] of plots) {
    const label = append(byId("choices"), "label"), box = append(label, "input");
    label.append(words(kind));
    plot.figure = append(byId("plots"), "figure");
    plot.figure.dataset.angle = kind;
    const caption = append(plot.figure, "figcaption");
    append(caption, "b", words(kind));
    plot.readings = plot.columns.map((column) => append(caption, "span", "", sideOf(run.ranges[column].name)));
    plot.canvas = append(plot.figure, "canvas");
    plot.cursor = append(plot.figure, "div", "", "cursor");
    box.type = "checkbox";
    box.checked = FIRST_SHOWN.test(kind) && plot.columns.some((column) => !run.ranges[column].held);
    plot.figure.hidden = !box.checked;
    box.onchange = () => {
      plot.figure.hidden = !box.checked;
      redraw();
    };
    onDrag(plot.canvas, (event) => {
      const [from, to] = [times[0], times[0] + (duration || 1)].map((time) => xOf(plot, time));
      seek(rowAt(times[0] + (duration * (event.offsetX - from)) / (to - from)));
    });
  }
}
const shownPlots = () => [...plots.values()].filter((plot) => !plot.figure.hidden);

// Time

const video = byId("video");
// A little way into the frame, so that rounding never shows the one before.
const videoTime = (i) => times[i] - times[0] + 0.3 * (i + 1 < count ? times[i + 1] - times[i] : step);

function show(next) {
  row = byId("slider").value = next;
  byId("now").textContent = `frame ${run.firstFrame + row}, ${times[row].toFixed(3)} s${lost[row] ? ", LOST" : ""}`;
  byId("now").className = lost[row] ? "lost" : "";
  drawSpace();
  if (pixels.length) drawImage();
  for (const plot of shownPlots()) {
    plot.cursor.style.left = `${xOf(plot, times[row])}px`;
    plot.columns.forEach((column, i) => {
      const [value, band] = [cell(angles, row, column), BAND * cell(anglesSd, row, column)].map((v) => Math.round(v) + 0);
      const doubt = cell(guessed, row, column) ? "?" : "";
      plot.readings[i].textContent = `${sideOf(run.ranges[column].name)} ${value}° ± ${band}${doubt}`.trim();
    });
  }
}

function seek(next) {
  cancelAnimationFrame(playing);
  playing = null;
  byId("play").textContent = "Play";
  video.pause();
  if (!video.hidden) video.currentTime = videoTime(next);
  show(next);
}

function play() {
  seek(row === count - 1 ? 0 : row);
  byId("play").textContent = "Pause";
  const began = performance.now() / 1000 - times[row];
  if (!video.hidden) video.play().catch(() => {}); // it is refused if a seek comes first
  playing = requestAnimationFrame(function advance() {
    const time = video.hidden ? performance.now() / 1000 - began : times[0] + video.currentTime - 0.49 * step;
    show(rowAt(time));
    if (row === count - 1 || (video.ended && !video.seeking)) seek(count - 1);
    else playing = requestAnimationFrame(advance);
  });
}

function redraw() {
  const { pen, width, height } = surface(byId("spans")), each = width / Math.max(count - 1, 1);
  pen.fillStyle = run.colours.lost;
  for (const [first, last] of lostSpans) pen.fillRect((first - 0.5) * each, 0, Math.max(2, (last - first + 1) * each), height);
  shownPlots().forEach(drawPlot);
  show(row);
}

function loadVideo() {
  const giveUp = (caption) => {
    video.hidden = true;
    byId("video-caption").textContent = caption;
  };
  video.onerror = () => giveUp("The overlay cannot be played here; open overlay.mp4 in the run's folder.");
  if (run.video.bytes) video.src = URL.createObjectURL(new Blob([unpack(run.video.bytes, Uint8Array)], { type: "video/mp4" }));
  else if (run.video.link) video.src = run.video.link;
  else {
    giveUp("The joints as the first camera sees them; this run has no overlay.");
    byId("image").hidden = false;
  }
}

writeWords();
makePlots();
loadVideo();
byId("slider").max = count - 1;
byId("slider").oninput = (event) => seek(+event.target.value);
byId("play").onclick = () => (playing === null ? play() : seek(row));
onDrag(byId("space"), (event, last) => turn(event.clientX - last.clientX, event.clientY - last.clientY));
byId("space").onkeydown = (event) => {
  const move = { ArrowLeft: [-15, 0], ArrowRight: [15, 0], ArrowUp: [0, -15], ArrowDown: [0, 15] }[event.key];
  if (!move) return;
  event.preventDefault();
  turn(...move);
};
byId("space").onwheel = (event) => {
  event.preventDefault();
  view.zoom = clamp(view.zoom * Math.exp(-event.deltaY / 600), 0.2, 6);
  drawSpace();
};
addEventListener("resize", redraw);
redraw();
