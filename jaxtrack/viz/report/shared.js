"use strict";
// The run's numbers, and small tools. These files are joined into one script, in which this comes first.

const byId = (id) => document.getElementById(id);
const run = JSON.parse(byId("content").textContent);

function unpack(text, Kind = Uint8Array) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Kind(bytes.buffer);
}

/** A function from a row and a column to the value there, or NaN. */
function reader({ low, step, bytes }) {
  const counts = unpack(bytes, Uint16Array);
  return (row, column = 0) => {
    const count = counts[row * low.length + column];
    return count === 65535 ? NaN : low[column] + step[column] * count;
  };
}

const times = unpack(run.times, Float64Array), count = times.length;
const duration = times[count - 1] - times[0], step = duration / (count - 1) || 1 / 30;
const STATES = ["", "lost", "absent"], states = unpack(run.states);

const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
const whole = (value) => String(Math.round(value) + 0).replace("-", "−");
const sideOf = (name) => (/^(left|right)/.exec(name) || [""])[0];

function append(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function shape(parent, tag, attributes = {}, text = "") {
  const element = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

const pathThrough = (points) => `M${points.map(([x, y]) => `${x.toFixed(3)},${y.toFixed(3)}`).join("L")}`;

function rowAt(time) {
  let low = 0, high = count - 1;
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((times[middle] + times[middle + 1]) / 2 < time) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The runs of neighbouring items for which `test` holds. */
function stretches(items, test) {
  const found = [];
  let open = null;
  for (const item of items) {
    if (!test(item)) open = null;
    else if (open) open.push(item);
    else found.push((open = [item]));
  }
  return found;
}

/**
 * Calls `move` with each event of a drag and the one before it, and `tap` for a click or a tap. A finger drags
 * only once it has gone sideways, alone: scrolling and pinching belong to the page.
 */
function onDrag(element, move, tap = () => {}) {
  const SLOP = 10; // pixels
  let drag = null;
  addEventListener("pointerdown", (event) => event.isPrimary || (drag = null));
  element.onpointerdown = (event) => {
    if (!event.isPrimary || event.button) return;
    element.setPointerCapture(event.pointerId);
    drag = { first: event, last: event, moving: event.pointerType === "mouse" };
    if (drag.moving) tap(event);
  };
  element.onpointermove = (event) => {
    if (drag?.first.pointerId !== event.pointerId) return;
    const across = Math.abs(event.clientX - drag.first.clientX), down = Math.abs(event.clientY - drag.first.clientY);
    if (!drag.moving && down > Math.max(SLOP, across)) return void (drag = null);
    drag.moving ||= across > SLOP;
    if (drag.moving) move(event, drag.last);
    drag.last = event;
  };
  element.onpointerup = (event) => {
    if (drag && !drag.moving) tap(event);
    drag = null;
  };
  element.onpointercancel = () => (drag = null);
}
