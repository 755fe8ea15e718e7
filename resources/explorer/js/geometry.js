// World points are [x, y, z] in RAS mm. A plane across one world axis is shown with another axis, u, running to the
// right, and with v running down, against the third. So left is on the left, and a brain seen from the side faces right.

const SHOWN = [[1, 2], [0, 2], [0, 1]];
export const LETTERS = ["LR", "PA", "IS"];
export const PLANES = ["Sagittal", "Coronal", "Horizontal"];

/** The world axes that run to the right and up. */
export const shownAxes = (axis) => SHOWN[axis];

export const toPlane = (axis, point) => [point[SHOWN[axis][0]], -point[SHOWN[axis][1]]];

export function fromPlane(axis, [u, v], position) {
  const point = [position, position, position];
  [point[SHOWN[axis][0]], point[SHOWN[axis][1]]] = [u, -v];
  return point;
}

/** One axis of a grid. A voxel's index names its centre. */
class Ruler {
  constructor(index, count, step, origin) {
    Object.assign(this, { index, count, step, origin, size: Math.abs(step) });
    [this.low, this.high] = [this.at(-0.5), this.at(count - 0.5)].sort((a, b) => a - b);
  }

  at(index) {
    return this.origin + this.step * index;
  }

  indexOf(mm) {
    return (mm - this.origin) / this.step;
  }

  /** The voxel that holds a position, or -1. */
  voxel(mm) {
    const index = Math.floor(this.indexOf(mm) + 0.5);
    return index >= 0 && index < this.count ? index : -1;
  }
}

/** The axes of an upright grid, in the world's order. Each has its place in the array as `index`. */
export function rulers({ shape, affine }) {
  return [0, 1, 2].map((world) => {
    const sizes = affine[world].slice(0, 3).map(Math.abs);
    const index = sizes.indexOf(Math.max(...sizes));
    return new Ruler(index, shape[index], affine[world][index], affine[world][3]);
  });
}

/** The rectangle that a grid covers in a plane. */
export function boundsOf(axes, axis) {
  const [right, up] = SHOWN[axis].map((world) => axes[world]);
  return { u: right.low, v: -up.high, width: right.high - right.low, height: up.high - up.low };
}

export const middleOf = (axes) => axes.map(({ low, high }) => (low + high) / 2);
export const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
export const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
export const signed = (mm, digits = 3) => (Number(mm.toFixed(digits)) + 0).toFixed(digits).replace("-", "−");
export const describePoint = (point) => point.map((mm, axis) => `${"xyz"[axis]} ${signed(mm)}`).join("  ");

/** Where a plane lies on a canvas: `origin` is (u, v) at its top left corner, and `scale` its pixels to the mm. */
export class Lens {
  constructor(origin, scale) {
    Object.assign(this, { origin, scale });
  }

  /** Shows the whole of `bounds` in the middle of a box of pixels. */
  static fitting(bounds, [left, top, width, height]) {
    const scale = Math.min(width / bounds.width, height / bounds.height);
    const u = bounds.u + bounds.width / 2 - (left + width / 2) / scale;
    return new Lens([u, bounds.v + bounds.height / 2 - (top + height / 2) / scale], scale);
  }

  toScreen([u, v]) {
    return [(u - this.origin[0]) * this.scale, (v - this.origin[1]) * this.scale];
  }

  toPlane([x, y]) {
    return [this.origin[0] + x / this.scale, this.origin[1] + y / this.scale];
  }
}

/** A point of a plane after an orthogonal matrix that acts on right and up, or with `back` before it. */
export function turned([[a, b], [c, d]], [u, v], back = false) {
  return back ? [a * u - c * v, d * v - b * u] : [a * u - b * v, d * v - c * u];
}

/** A lens on a plane that is turned first. Its `origin` is in the turned plane. */
export class TurnedLens extends Lens {
  constructor(origin, scale, turn) {
    super(origin, scale);
    this.turn = turn;
  }

  toScreen(point) {
    return super.toScreen(turned(this.turn, point));
  }

  toPlane(pixel) {
    return turned(this.turn, super.toPlane(pixel), true);
  }
}

/** A middle and a magnification of the flatmap that show nothing beyond it. */
export function flatWithin([x, y, factor]) {
  const magnified = clamp(factor, 1, 16);
  return [...[x, y].map((share) => clamp(share, 0.5 / magnified, 1 - 0.5 / magnified)), magnified];
}
