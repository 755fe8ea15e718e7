// Mixing layers into a picture. Colours add, and signals cover the anatomy, so they show on a pale stain too.
import { blankCanvas } from "./dom.js";
import { openStack } from "./stacks.js";
import { complain } from "./work.js";

const rgbOf = (colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));

export class Mixer {
  constructor(count) {
    this.base = new Uint8ClampedArray(4 * count);
    this.signal = new Uint8ClampedArray(4 * count);
  }

  /** One channel, or red, green and blue. `window` is the value that a contrast of 1 shows at full brightness. */
  add(channels, layer, window) {
    const sum = layer.base ? this.base : this.signal;
    const low = layer.low * window;
    const gain = 1 / Math.max((layer.high - layer.low) * window, 1e-12);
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

/** The value of a layer's sections that its contrast is relative to. */
export const windowOf = (layer, stack) => layer.window ?? stack.window(layer.channels ?? [0]);

/**
 * A frame of some layers, as a canvas's context. A layer that cannot be read is reported and left out.
 * One that has `keep` clears some of its values with it first.
 */
export async function paint(layers, frame) {
  const mixer = new Mixer(frame.width * frame.height);
  const add = async (layer) => {
    const stack = await openStack(layer.stack);
    const channels = await Promise.all((layer.channels ?? [0]).map((channel) => stack.sample(channel, frame)));
    if (layer.keep) await layer.keep(channels[0]);
    if (layer.binary) mixer.add(channels, { ...layer, low: 0, high: 1 }, 1);
    else mixer.add(channels, layer, windowOf(layer, stack));
  };
  await Promise.all(layers.filter(({ stack }) => stack).map((layer) => add(layer).catch(complain)));
  return pictureOf(mixer.finish(), frame.width, frame.height);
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
