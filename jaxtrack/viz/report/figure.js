// The stick figure: in 3D, and as the camera saw it where there is no video.

const joints = reader(run.joints), headings = reader(run.headings), followed = unpack(run.followed);
const pixels = run.pixels && reader(run.pixels), jointCount = followed.length / count;
const FIRST_VIEW = { yaw: Math.atan2(run.viewDirection[1], run.viewDirection[0]) + 0.6, pitch: 0.25, zoom: 1 };

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const pointsOf = (values, row, size) =>
  Array.from({ length: jointCount }, (_, joint) => Array.from({ length: size }, (_, axis) => values(row, joint * size + axis)));

/** Level, and facing the person as they stand in this row. */
const frontView = (row) => ({ yaw: (headings(row) || 0) + Math.PI, pitch: 0 });

/** Level, and from whichever side is nearer to the camera. */
function sideView(row) {
  const heading = headings(row) || 0, [x, y] = run.viewDirection;
  return { yaw: heading + ((y * Math.cos(heading) >= x * Math.sin(heading) ? 1 : -1) * Math.PI) / 2, pitch: 0 };
}

function drawBones(svg, points, row) {
  const bones = run.chains.flatMap(([name, chain]) => chain.slice(1).map((joint, i) => [sideOf(name), chain[i], joint]));
  const depth = ([, from, to]) => (points[from][2] ?? 0) + (points[to][2] ?? 0);
  const { trunk, head } = Object.fromEntries(run.chains);
  const between = (a, b) => points[a].map((value, axis) => (value + points[b][axis]) / 2);
  const neck = [between(trunk[0], trunk[1]), between(head[0], head[2])]; // from the shoulders to the ears
  shape(svg, "path", { d: pathThrough(neck), class: `bone thin ${STATES[states[row]]}` });
  for (const [side, ...ends] of bones.sort((a, b) => depth(b) - depth(a))) {
    const seen = ends.every((joint) => followed[row * jointCount + joint]);
    const kind = `bone ${STATES[states[row]] || side}${seen ? "" : " unseen"}`;
    shape(svg, "path", { d: pathThrough(ends.map((joint) => points[joint])), class: kind });
  }
}

const canDraw = (points, row) => STATES[states[row]] !== "absent" && points.flat().every(Number.isFinite);

function drawSpace(row, { yaw, pitch, zoom }) {
  const svg = byId("space"), places = pointsOf(joints, row, 3), { sin, cos } = Math;
  svg.replaceChildren();
  if (!canDraw(places, row)) return;
  const centre = [0, 1, 2].map((axis) => places.reduce((sum, place) => sum + place[axis], 0) / places.length);
  if (centre[2] > -0.2 && centre[2] < 1.3) centre[2] = 0.9; // the floor keeps still unless the person leaves it
  const axes = [
    [sin(yaw), -cos(yaw), 0],
    [-cos(yaw) * sin(pitch), -sin(yaw) * sin(pitch), -cos(pitch)],
    [cos(yaw) * cos(pitch), sin(yaw) * cos(pitch), -sin(pitch)],
  ];
  const project = (place) => axes.map((axis) => zoom * dot(place.map((value, i) => value - centre[i]), axis));
  const onFloor = (line) => pathThrough(line.map(([x, y]) => project([x, y, 0])));
  const [x, y] = centre.map((value) => Math.round(2 * value) / 2), floor = [];
  for (let d = -1.5; d <= 1.5; d += 0.5) floor.push([[x + d, y - 1.5], [x + d, y + 1.5]], [[x - 1.5, y + d], [x + 1.5, y + d]]);
  shape(svg, "path", { d: floor.map(onFloor).join(""), class: "rule" });
  shape(svg, "path", { d: run.chains.map(([, chain]) => onFloor(chain.map((i) => places[i]))).join(""), class: "shadow" });
  drawBones(svg, places.map(project), row);
}

function drawImage(row) {
  const svg = byId("image"), points = pointsOf(pixels, row, 2), [width, height] = run.imageSize;
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  svg.replaceChildren();
  shape(svg, "rect", { width, height, class: "rule" });
  if (canDraw(points, row)) drawBones(svg, points, row);
}
