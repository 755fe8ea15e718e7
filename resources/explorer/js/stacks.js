// Reading images: planes that the server cut from a NIfTI file, and the shards of an OME-Zarr store.
// A frame is a picture to be filled: {axis, position, u, v, pixel, width, height}, with (u, v) its top left corner.
import { bytesOf, cached, decode, json, numbers } from "./files.js";
import { rulers, shownAxes } from "./geometry.js";
import { reportUnread } from "./work.js";

/** Neighbouring pixels that fall in one chunk: the first of them, and the place of each within the chunk. */
function runs(ruler, first, step, count, factor, chunkSize) {
  const found = [];
  for (let pixel = 0; pixel < count; pixel++) {
    const voxel = ruler.voxel(first + step * (pixel + 0.5));
    if (voxel < 0) continue;
    const index = Math.floor(voxel / factor);
    const chunk = Math.floor(index / chunkSize);
    if (found.at(-1)?.chunk !== chunk) found.push({ chunk, start: pixel, places: [] });
    found.at(-1).places.push(index % chunkSize);
  }
  return found;
}

class Stack {
  constructor(id, about) {
    Object.assign(this, { id, about, axes: rulers(about) });
    this.across = this.axes.find((ruler) => ruler.index === 0);
    this.pixel = Math.min(...this.axes.filter((ruler) => ruler.index).map((ruler) => ruler.size));
  }

  /** One channel at the frame's pixels, each from the nearest voxel; 0 beyond the stack. */
  async sample(channel, frame) {
    const values = new (this.about.type === "int32" ? Int32Array : Float32Array)(frame.width * frame.height);
    const section = this.across.voxel(frame.position);
    if (section < 0) return values;
    // A level finer than the frame would lose thin axons between the samples.
    const level = Math.max(0, Math.min((this.about.levels ?? 1) - 1, Math.ceil(Math.log2(frame.pixel / this.pixel) - 0.05)));
    const [right, up] = shownAxes(frame.axis).map((world) => this.axes[world]);
    const [size, stride] = [this.about.chunk ?? Infinity, this.about.chunk ?? this.about.shape[2]];
    const turned = right.index === 1;
    const [xStride, yStride] = turned ? [stride, 1] : [1, stride];
    const fill = async (xs, ys) => {
      const chunk = await this.chunk(level, channel, section, ...(turned ? [xs.chunk, ys.chunk] : [ys.chunk, xs.chunk]));
      if (!chunk) return;
      const columns = Int32Array.from(xs.places, (place) => place * xStride);
      ys.places.forEach((place, y) => {
        const [from, to] = [place * yStride, (ys.start + y) * frame.width + xs.start];
        for (let x = 0; x < columns.length; x++) values[to + x] = chunk[from + columns[x]];
      });
    };
    const across = runs(right, frame.u, frame.pixel, frame.width, 2 ** level, size);
    const down = runs(up, -frame.v, -frame.pixel, frame.height, 2 ** level, size);
    await Promise.all(across.flatMap((xs) => down.map((ys) => fill(xs, ys))));
    return values;
  }
}

class Planes extends Stack {
  window() {
    return this.about.window;
  }

  async chunk(level, channel, section) {
    const size = this.about.shape[1] * this.about.shape[2];
    return (await numbers(`data/${this.id}/${section}.bin`, this.about.type)).subarray(channel * size, (channel + 1) * size);
  }

  /** Every channel of one voxel, whose indices are in the world's order. */
  async voxel(indices) {
    const at = [];
    this.axes.forEach((ruler, world) => (at[ruler.index] = indices[world]));
    const plane = await numbers(`data/${this.id}/${at[0]}.bin`, this.about.type);
    const [, rows, columns] = this.about.shape;
    return Array.from({ length: plane.length / (rows * columns) }, (_, c) => plane[(c * rows + at[1]) * columns + at[2]]);
  }

  /** Every channel at a point; null beyond the stack. */
  async nearest(point) {
    const indices = this.axes.map((ruler, world) => ruler.voxel(point[world]));
    return indices.includes(-1) ? null : this.voxel(indices);
  }

  /** In a stack of points, where a point leads, or null. Across a sulcus or a cut, a blend would lie on neither side. */
  async follow(point) {
    const nearest = await this.nearest(point);
    if (!nearest || nearest.some(Number.isNaN)) return null;
    const places = this.axes.map((ruler, world) => ruler.indexOf(point[world]));
    const firsts = places.map((place, world) => Math.max(0, Math.min(Math.floor(place), this.axes[world].count - 2)));
    const blend = [0, 0, 0];
    for (let corner = 0; corner < 8; corner++) {
      const steps = [corner & 1, (corner >> 1) & 1, corner >> 2];
      const weight = steps.reduce((product, step, i) => product * (step ? places[i] - firsts[i] : 1 + firsts[i] - places[i]), 1);
      const values = await this.voxel(steps.map((step, i) => Math.min(firsts[i] + step, this.axes[i].count - 1)));
      values.forEach((value, i) => (blend[i] += weight * value));
    }
    return Math.hypot(...blend.map((value, i) => value - nearest[i])) < 2 * this.pixel ? blend : nearest;
  }
}

class Store extends Stack {
  window(channels) {
    return Math.max(...channels.map((channel) => this.about.windows[channel]));
  }

  /** A shard ends with the offset and length of each of its chunks, and a checksum. An empty chunk has all bits set. */
  chunk(level, channel, section, row, column) {
    const { store, shard, chunk, type } = this.about;
    const side = shard / chunk;
    const key = `${level}/c/${channel}/${section}/${Math.floor(row / side)}/${Math.floor(column / side)}`;
    const [address, entry] = [`${store}/${key}`, 16 * ((row % side) * side + (column % side))];
    return cached(`${address}#${entry}`, async () => {
      if (!(await json(`data/${this.id}/${section}.json`)).includes(key)) return null;
      try {
        const index = new DataView(await cached(`${address}#index`, () => bytesOf(address, -(16 * side * side + 4))));
        const [offset, length] = [0, 8].map((part) => index.getBigInt64(entry + part, true));
        if (offset === -1n) return null;
        const pixels = await decode(await bytesOf(address, Number(offset), Number(length)), type);
        if (pixels.length === chunk * chunk) return pixels;
      } catch (error) {
        throw new Error(error.message.includes(address) ? error.message : `${address}: ${error.message}`);
      }
      throw new Error(`${address} is damaged.`);
    });
  }
}

export function openStack(id) {
  return cached(id, async () => {
    const about = await json(`data/${id}/about.json`);
    return new (about.store ? Store : Planes)(id, about);
  });
}

/**
 * The `stacks` of some layers, the `failures` of those that cannot be opened, and the `ruler` by which sections are counted:
 * that of the full-resolution stack that has the most, or failing that of any.
 */
export async function sectionsOf(space, layers) {
  const failures = [];
  const open = (layer) => openStack(layer.stack).catch((cause) => void failures.push(reportUnread(layer, cause)));
  const stacks = (await Promise.all(layers.filter(({ stack }) => stack).map(open))).filter(Boolean);
  const stores = stacks.filter(({ about }) => about.store);
  const all = (stores.length ? stores : stacks).map(({ across }) => across);
  return { stacks, failures, ruler: all.sort((a, b) => a.size - b.size)[0] ?? rulers(space.overview)[space.axis] };
}
