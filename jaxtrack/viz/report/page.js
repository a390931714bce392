// One row of the run is shown at a time. `state` is all that the reader has chosen; the controls only show it.

const angles = reader(run.angles), margins = reader(run.margins), video = byId("video");
const events = run.events
  .filter(({ time }) => time >= times[0] - step && time <= times[count - 1] + step)
  .map((event) => ({ ...event, row: rowAt(event.time) }))
  .sort((a, b) => a.time - b.time);

/** The columns of each kind of angle that was ever measured. */
const kinds = new Map();
run.columns.forEach(({ kind }, column) => kinds.set(kind, [...(kinds.get(kind) ?? []), column]));
for (const [kind, columns] of kinds) {
  if (!columns.some((column) => times.some((_, row) => Number.isFinite(angles(row, column))))) kinds.delete(kind);
}

const state = {
  row: run.firstShown,
  kinds: [...kinds.keys()].slice(0, 3),
  view: { ...FIRST_VIEW },
  speed: 1,
  window: duration > 30 ? 20 : Infinity, // seconds in a plot; strides run together in more
};
let plots = [], plotted = [0, 0], playing = null, saving = null;

// The browser's history keeps the state, so that Back returns to the same frame, plots and view.
const identity = `${count} ${[...kinds.keys()]}`;
if (history.state?.identity === identity) Object.assign(state, history.state.state);

function save() {
  saving ??= setTimeout(() => {
    saving = null;
    history.replaceState({ identity, state }, "");
  }, 350); // Safari allows 100 in 30 s
}

// Words

function eventName({ side, event, activity }) {
  const name = activity === "jump" ? { strike: "landing", off: "take-off" } : { strike: "foot strike", off: "toe-off" };
  const ofRepetition = { start: "repetition starts", turn: "turning point", end: "repetition ends" };
  return `${sideOf(side)} ${{ ...ofRepetition, ...name }[event] ?? event}`.trim();
}

function reading(column, row) {
  const value = angles(row, column), margin = margins(row, column);
  const text = Number.isFinite(value) ? `${whole(value)}° (${whole(value - margin)} to ${whole(value + margin)})` : "not seen";
  return `${run.columns[column].side} ${text}`.trim();
}

function writeKey() {
  const has = (test) => events.some(test), tinted = (name) => spans.some(([state]) => state === name);
  const marks = (tall) => {
    const chosen = events.filter(({ event }) => ["strike", "turn"].includes(event) === tall);
    return [...new Set(chosen.map((event) => eventName({ ...event, side: "" })))].join(", ");
  };
  byId("key").textContent = [
    marks(true) && `Tall marks: ${marks(true)}.`,
    marks(false) && `Short marks: ${marks(false)}.`,
    has(({ side }) => sideOf(side)) && "Left is above the line, and right below.",
    tinted("absent") && "Grey: the person is not in view.",
    tinted("lost") && "Red: tracking was lost.",
  ].filter(Boolean).join(" ");
}

// Plots

const fractionAt = (element, event) => {
  const { left, width } = element.getBoundingClientRect();
  return (event.clientX - left) / width;
};

function drawPlots() {
  const length = Math.min(state.window, duration);
  const from = clamp(times[state.row] - length / 5, times[0], times[count - 1] - length), to = from + length;
  const rows = Array.from(times.keys()).slice(Math.max(rowAt(from) - 1, 0), rowAt(to) + 2), x = percentOf(from, to);
  plotted = [from, to];
  for (const { svg, columns } of plots) {
    const curves = columns.map((column) => ({
      side: run.columns[column].side,
      points: rows.map((row) => {
        const value = angles(row, column), margin = margins(row, column);
        return [times[row], value, value - margin, value + margin];
      }),
    }));
    const drawn = drawCurves(svg, curves, from, to, " s");
    drawSpans(drawn, x);
    drawEvents(drawn, events.filter(({ time }) => time >= from && time <= to), x, 94, 6);
  }
}

function makePlots() {
  byId("plots").replaceChildren();
  plots = state.kinds.map((kind, place) => {
    const plot = { ...addPlot(byId("plots")), columns: kinds.get(kind) }, choice = append(plot.caption, "select");
    for (const [other, [column]] of kinds) choice.add(new Option(run.columns[column].name, other));
    if (place) choice.add(new Option("Remove this plot", ""));
    Object.assign(choice, { value: kind, ariaLabel: "The angle to plot" }).setAttribute("autocomplete", "off");
    choice.onchange = () => {
      state.kinds.splice(place, 1, ...[choice.value].filter(Boolean));
      makePlots();
      byId("plots").querySelectorAll("select")[place]?.focus();
    };
    plot.figure.dataset.angle = kind;
    plot.svg.ariaLabel = `${run.columns[plot.columns[0]].name} over time`;
    plot.readings = plot.columns.map((column) => append(plot.caption, "span", "", run.columns[column].side));
    plot.cursor = append(plot.area, "div", "", "cursor");
    const go = (event) => seek(rowAt(plotted[0] + (plotted[1] - plotted[0]) * clamp(fractionAt(plot.area, event), 0, 1)));
    onDrag(plot.area, go, go);
    return plot;
  });
  byId("add").hidden = !unplotted();
  drawPlots();
  show(state.row);
}
const unplotted = () => [...kinds.keys()].find((kind) => !state.kinds.includes(kind));

/** Under the slider, which counts rows, and so is not even in time if the video pauses. */
function drawTimeline() {
  const svg = byId("timeline"), drawn = layer(svg);
  const x = (time) => {
    const row = rowAt(time);
    return percentOf(0, count - 1)(row + clamp((time - times[row]) / step, -0.5, 0.5));
  };
  svg.classList.toggle("events", events.length > 0);
  drawSpans(drawn, x);
  if (events.length) shape(drawn, "line", { x2: 100, y1: 50, y2: 50, class: "rule" });
  drawEvents(drawn, events, x, 50, 50);
  shape(svg, "line", { id: "marker", y2: "100%", class: "now" });
  const go = (event) => seek(clamp(Math.round((count - 1) * fractionAt(svg, event)), 0, count - 1));
  onDrag(svg, go, go);
}

// Time

// A little way into the frame, so that rounding never shows the one before.
const videoTime = (row) => times[row] - times[0] + 0.3 * (row + 1 < count ? times[row + 1] - times[row] : step);

function show(row) {
  const time = times[row], remark = ["", "tracking lost", "not in view"][states[row]];
  const here = events.filter((event) => event.row === row).map(eventName);
  state.row = byId("slider").value = row;
  byId("now").textContent = [`${time.toFixed(2)} s`, `frame ${run.firstFrame + row}`, remark, ...here].filter(Boolean).join(", ");
  byId("now").className = STATES[states[row]];
  for (const end of ["x1", "x2"]) byId("marker").setAttribute(end, `${percentOf(0, count - 1)(row)}%`);
  if (time < plotted[0] - step || time > plotted[1] + step) drawPlots();
  for (const { cursor, readings, columns } of plots) {
    cursor.style.left = `${clamp(percentOf(...plotted)(time), 0, 100)}%`;
    columns.forEach((column, i) => (readings[i].textContent = reading(column, row)));
  }
  drawSpace(row, state.view);
  if (pixels) drawImage(row);
  save();
}

function seek(row) {
  cancelAnimationFrame(playing);
  playing = null;
  byId("play").textContent = "Play";
  video.pause();
  if (!video.hidden) video.currentTime = videoTime(row);
  show(row);
}

function play() {
  seek(state.row === count - 1 ? 0 : state.row);
  byId("play").textContent = "Pause";
  const first = times[state.row], began = performance.now();
  video.playbackRate = state.speed;
  if (!video.hidden) video.play().catch(() => {}); // it is refused if a seek comes first
  playing = requestAnimationFrame(function advance() {
    const byClock = first + (state.speed * (performance.now() - began)) / 1000;
    show(rowAt(video.hidden ? byClock : times[0] + video.currentTime - 0.49 * step));
    if (state.row === count - 1 || (video.ended && !video.seeking)) seek(count - 1);
    else playing = requestAnimationFrame(advance);
  });
}

/** Not every browser prints a video, so paper gets a copy of its frame. */
function copyFrame() {
  if (video.hidden || video.readyState < 2) return;
  const still = Object.assign(byId("still"), { width: video.videoWidth, height: video.videoHeight });
  still.getContext("2d").drawImage(video, 0, 0);
}

function loadVideo() {
  const stand = (width, height) => byId("views").classList.toggle("upright", height > width);
  const hide = () => (video.hidden = byId("still").hidden = true);
  stand(...run.imageSize);
  byId("image").toggleAttribute("hidden", !pixels);
  if (pixels) return hide();
  video.onerror = () => {
    hide();
    byId("caption").textContent = "The video cannot be played here; open overlay.mp4 in the run's folder.";
  };
  video.onloadedmetadata = () => {
    stand(video.videoWidth, video.videoHeight);
    video.currentTime = videoTime(state.row);
  };
  video.onseeked = copyFrame;
  video.src = run.video.link ?? URL.createObjectURL(new Blob([unpack(run.video.bytes)], { type: "video/mp4" }));
}

// Controls

function look(change) {
  drawSpace(state.row, Object.assign(state.view, change));
  save();
}

const turn = (across, down) =>
  look({ yaw: state.view.yaw - across / 100, pitch: clamp(state.view.pitch + down / 100, -Math.PI / 2, Math.PI / 2) });

function connectFigure() {
  const space = byId("space");
  onDrag(space, (event, last) => turn(event.clientX - last.clientX, event.clientY - last.clientY));
  space.onkeydown = (event) => {
    const move = { ArrowLeft: [-15, 0], ArrowRight: [15, 0], ArrowUp: [0, -15], ArrowDown: [0, 15] }[event.key];
    if (!move) return;
    event.preventDefault();
    turn(...move);
  };
  space.onwheel = (event) => {
    if (!event.ctrlKey) return; // a plain wheel scrolls the page; a pinch on a touchpad comes with Ctrl
    event.preventDefault();
    look({ zoom: clamp(state.view.zoom * Math.exp(-clamp(event.deltaY, -30, 30) / 150), 0.2, 6) });
  };
  byId("side").onclick = () => look(sideView(state.row));
  byId("front").onclick = () => look(frontView(state.row));
  byId("reset").onclick = () => look(FIRST_VIEW);
}

function connectClock() {
  byId("slider").max = count - 1;
  byId("slider").oninput = (event) => seek(+event.target.value);
  byId("play").onclick = () => (playing === null ? play() : seek(state.row));
  byId("earlier").hidden = byId("later").hidden = !events.length;
  byId("earlier").onclick = () => seek((events.findLast(({ row }) => row < state.row) ?? state).row);
  byId("later").onclick = () => seek((events.find(({ row }) => row > state.row) ?? state).row);
  byId("speed").onchange = (event) => {
    state.speed = +event.target.value;
    if (playing === null) save();
    else play();
  };
  byId("window").hidden = duration <= 5;
  byId("window").onchange = (event) => {
    state.window = +event.target.value;
    makePlots();
  };
  byId("add").onclick = () => {
    state.kinds.push(unplotted());
    makePlots();
  };
}

function showState() {
  for (const name of ["speed", "window"]) byId(name).value = state[name];
  makePlots();
  seek(state.row);
}

byId("motion").hidden = false;
document.querySelectorAll(".cycles").forEach(drawCycles);
writeKey();
drawTimeline();
loadVideo();
connectFigure();
connectClock();
showState();
addEventListener("pageshow", (event) => event.persisted && showState());
addEventListener("beforeprint", () => {
  copyFrame();
  if (playing !== null) seek(state.row);
});
