// Mixing layers into a picture. Colours add, and signals cover the anatomy, so they show on a pale stain too.
// Anatomy that is not tinted covers the anatomy before it: two such images would add up to white.
import { blankCanvas } from "./dom.js";
import { WHITE } from "./layers.js";
import { windowOf } from "./scales.js";
import { openStack } from "./stacks.js";
import { reportUnread } from "./work.js";

const HATCH_PIXELS = 24;

const rgbOf = (colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));

export class Mixer {
  constructor(count) {
    this.base = new Uint8ClampedArray(4 * count);
    this.signal = new Uint8ClampedArray(4 * count);
    this.hasAnatomy = false;
  }

  /** Dims the anatomy so far, wherever a new image has data. */
  cover(channels, opacity) {
    const [first, second = first, third = first] = channels;
    for (let i = 0; i < first.length; i++) {
      if (first[i] > 0 || second[i] > 0 || third[i] > 0) for (let c = 4 * i; c < 4 * i + 3; c++) this.base[c] *= 1 - opacity;
    }
  }

  /** One channel, or red, green and blue. `window` is the value that a contrast of 1 shows at full brightness. */
  add(channels, layer, window) {
    const sum = layer.base ? this.base : this.signal;
    if (layer.base && this.hasAnatomy && (channels.length === 3 || layer.colour === WHITE)) this.cover(channels, layer.opacity);
    this.hasAnatomy ||= layer.base;
    const [low, high] = layer.mask ? [0, 1] : [layer.low * window, layer.high * window];
    const gain = 1 / Math.max(high - low, 1e-12);
    channels.forEach((values, channel) => {
      const colour = channels.length === 3 ? [0, 1, 2].map((c) => (c === channel ? 255 : 0)) : rgbOf(layer.colour);
      const [red, green, blue] = colour.map((part) => part * layer.opacity);
      for (let i = 0; i < values.length; i++) {
        if (!(values[i] > low)) continue;
        const level = Math.min(1, (values[i] - low) * gain);
        sum[4 * i] += red * level;
        sum[4 * i + 1] += green * level;
        sum[4 * i + 2] += blue * level;
      }
    });
  }

  /** RGBA bytes. `alpha` takes the brightness of the anatomy and of the signals. */
  finish(alpha = null) {
    const { base, signal } = this;
    for (let i = 0; i < base.length; i += 4) {
      const strongest = Math.max(signal[i], signal[i + 1], signal[i + 2]);
      base[i + 3] = alpha ? alpha(Math.max(base[i], base[i + 1], base[i + 2]), strongest) : 255;
      if (strongest) for (let c = i; c < i + 3; c++) base[c] = base[c] * (1 - strongest / 255) + signal[c];
    }
    return base;
  }
}

export function pictureOf(rgba, width, height) {
  const context = blankCanvas(width, height);
  context.putImageData(new ImageData(rgba, width, height), 0, 0);
  return context;
}

/** Tells a failed read from black tissue. */
function hatch(context) {
  const { width, height } = context.canvas;
  context.beginPath();
  for (let x = -height; x < width; x += HATCH_PIXELS) {
    context.moveTo(x, 0);
    context.lineTo(x + height, height);
  }
  Object.assign(context, { strokeStyle: "#c05858", lineWidth: 1 }).stroke();
}

/**
 * A frame of some layers, as a canvas's context. A layer that has `keep` changes its values with it first.
 * One that cannot be read is reported, and is among the context's `failures`; the picture is then hatched.
 */
export async function paint(layers, frame) {
  const [mixer, failures] = [new Mixer(frame.width * frame.height), []];
  const read = async (layer) => {
    const stack = await openStack(layer.stack);
    const channels = await Promise.all((layer.channels ?? [0]).map((channel) => stack.sample(channel, frame)));
    if (layer.keep) await layer.keep(channels[0]);
    return layer.binary ? [channels, { ...layer, mask: true }] : [channels, layer, windowOf(layer, stack)];
  };
  const reads = layers.filter(({ stack }) => stack).map((layer) => read(layer).catch((cause) => void failures.push(reportUnread(layer, cause))));
  for (const found of await Promise.all(reads)) if (found) mixer.add(...found);
  const picture = pictureOf(mixer.finish(), frame.width, frame.height);
  if (failures.length) hatch(picture);
  return Object.assign(picture, { failures });
}

/** The frame that covers some bounds. */
export function frameOf(axis, position, { u, v, width, height }, pixel) {
  const count = (mm) => Math.max(1, Math.ceil(mm / pixel - 1e-4));
  return { axis, position, u, v, pixel, width: count(width), height: count(height) };
}

export function drawFrame(context, picture, frame, lens) {
  const size = frame.pixel * lens.scale;
  context.drawImage(picture.canvas, ...lens.toScreen([frame.u, frame.v]), frame.width * size, frame.height * size);
}
