// Borders between an atlas's regions, as lines that stay sharp at any zoom.
import { cached } from "./files.js";
import { boundsOf } from "./geometry.js";
import { write } from "./marks.js";
import { frameOf } from "./paint.js";
import { openStack } from "./stacks.js";

const SMOOTHING_ROUNDS = 6;

/** Every edge between two unlike pixels: the corners at its ends, and the two ids. */
function edgesOf(ids, width, height) {
  const at = (x, y) => (x < 0 || y < 0 || x >= width || y >= height ? 0 : ids[y * width + x]);
  const edges = [];
  for (let y = 0; y <= height; y++) {
    for (let x = 0; x <= width; x++) {
      const [corner, here] = [y * (width + 1) + x, at(x, y)];
      if (here !== at(x - 1, y)) edges.push([corner, corner + width + 1, here, at(x - 1, y)]);
      if (here !== at(x, y - 1)) edges.push([corner, corner + 1, here, at(x, y - 1)]);
    }
  }
  return edges;
}

/** Evens out the steps. No corner moves as far as a pixel's centre, so every centre stays in its own region. */
function smoothCorners(edges, width) {
  const corners = new Map();
  const cornerAt = (number) => {
    const home = [number % (width + 1), Math.floor(number / (width + 1))];
    if (!corners.has(number)) corners.set(number, { home, at: home, neighbours: [] });
    return corners.get(number);
  };
  for (const [from, to] of edges) {
    cornerAt(from).neighbours.push(cornerAt(to));
    cornerAt(to).neighbours.push(cornerAt(from));
  }
  for (let round = 0; round < SMOOTHING_ROUNDS; round++) {
    const moved = [...corners.values()].map(({ home, at, neighbours }) =>
      home.map((start, i) => {
        const mean = neighbours.reduce((sum, other) => sum + other.at[i], 0) / neighbours.length;
        return Math.max(start - 0.45, Math.min(start + 0.45, (at[i] + mean) / 2));
      }),
    );
    [...corners.values()].forEach((corner, i) => (corner.at = moved[i]));
  }
  return corners;
}

/** For each region, the pixel that lies farthest inside it and how far that is, in steps along rows and columns. */
function heartsOf(ids, width) {
  const room = new Uint16Array(ids.length);
  const beyond = (i, other) => (ids[other] === ids[i] ? room[other] : 0);
  const hearts = new Map();
  ids.forEach((_, i) => (room[i] = 1 + Math.min(beyond(i, i - 1), beyond(i, i - width))));
  for (let i = ids.length - 1; i >= 0; i--) {
    room[i] = Math.min(room[i], 1 + Math.min(beyond(i, i + 1), beyond(i, i + width)));
    if (ids[i] && room[i] > (hearts.get(ids[i])?.room ?? 0)) hearts.set(ids[i], { id: ids[i], room: room[i], index: i });
  }
  return [...hearts.values()].sort((a, b) => b.room - a.room);
}

/**
 * The borders in a plane of a label stack: each has its two ends as [u, v], and the ids on its two sides.
 * `hearts` are the places for the regions' names, the roomiest first.
 */
export async function outlinesOf(id, axis, position) {
  const stack = await openStack(id);
  return cached(`outlines ${id} ${stack.across.voxel(position)}`, async () => {
    const frame = frameOf(axis, position, boundsOf(stack.axes, axis), stack.pixel);
    const ids = await stack.sample(0, frame);
    const edges = edgesOf(ids, frame.width, frame.height);
    const corners = smoothCorners(edges, frame.width);
    const place = (at) => at.map((pixels, i) => [frame.u, frame.v][i] + pixels * frame.pixel);
    const lines = edges.map(([from, to, ...sides]) => ({ from: place(corners.get(from).at), to: place(corners.get(to).at), ids: sides }));
    const hearts = heartsOf(ids, frame.width).map(({ id, index }) => ({ id, at: place([index % frame.width, Math.floor(index / frame.width)]) }));
    return { lines, hearts, byteLength: 200 * lines.length };
  });
}

export function drawOutlines(context, { lines }, lens, { outlines, region }) {
  const stroke = (chosen, strokeStyle, lineWidth) => {
    context.beginPath();
    for (const { from, to } of chosen) {
      context.moveTo(...lens.toScreen(from));
      context.lineTo(...lens.toScreen(to));
    }
    Object.assign(context, { strokeStyle, lineWidth }).stroke();
  };
  if (outlines) stroke(lines, "#00000040", 2.5); // for pale stains
  if (outlines) stroke(lines, "#f3dfa2b0", 1);
  if (region) stroke(lines.filter(({ ids }) => ids.includes(region)), "#ffb020", 2.5);
}

/** Writes each name on all the maps that have its region, or on none if it would cover another. `names` are by id. */
export function drawNames(context, maps, names, taken) {
  context.font = "10px system-ui, sans-serif";
  for (const id of new Set(maps.flatMap(({ outlines }) => outlines.hearts.map((heart) => heart.id)))) {
    if (!names.has(id)) continue;
    const name = names.get(id).replace(/^(.{17}).{2,}/s, "$1…");
    const half = context.measureText(name).width / 2 + 2;
    const places = maps.flatMap(({ outlines, lens }) => outlines.hearts.filter((heart) => heart.id === id).map(({ at }) => lens.toScreen(at)));
    if (places.some(([x, y]) => taken.some((other) => Math.abs(other.x - x) < other.half + half && Math.abs(other.y - y) < 12))) continue;
    for (const [x, y] of places) {
      taken.push({ x, y, half });
      write(context, name, x, y, { align: "center", font: "10px", colour: "#cfd6e0" });
    }
  }
}
