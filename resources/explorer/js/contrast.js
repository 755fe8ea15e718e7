// The controls of a shown layer: its opacity, and its contrast limits as sliders and as typed values.
import { element } from "./dom.js";
import { clamp } from "./geometry.js";
import { adjustLayer, fullName, settingsOf } from "./layers.js";
import { brief } from "./scales.js";

const STEPS = 100;
const MIDDLE = STEPS / 2;
const LEAST_HEADROOM = 2;
export const MOST_CONTRAST = 1e5;

export function opacityControl(layer, source) {
  const words = element("span");
  const slider = element("input", { type: "range", max: STEPS, value: STEPS * layer.opacity, ariaLabel: `Opacity of ${fullName(layer)}` });
  const show = () => (words.textContent = `Opacity ${(slider.ariaValueText = `${slider.value}%`)}`);
  slider.oninput = () => (adjustLayer(layer.id, { opacity: slider.value / STEPS }, source), show());
  show();
  return element("div", {}, words, slider);
}

/**
 * The usual window is at the middle of a slider. Below it the slider is cubic, which gives room to faint signals.
 * Above it the slider is logarithmic, and ends at the highest value of the data.
 */
function sliderLaw({ window, top }) {
  const headroom = Math.max(LEAST_HEADROOM, top / window);
  return {
    contrastAt: (step) => (step <= MIDDLE ? (step / MIDDLE) ** 3 : headroom ** (step / MIDDLE - 1)),
    stepOf: (contrast) => MIDDLE * (contrast <= 1 ? Math.cbrt(contrast) : 1 + Math.log(contrast) / Math.log(headroom)),
  };
}

/** Min and Max. One that is moved past the other takes it along. */
export function limitControls(layer, scale, source) {
  const { contrastAt, stepOf } = sliderLaw(scale);
  const controls = Object.entries({ low: "Min", high: "Max" }).map(([key, name]) => ({
    key,
    name,
    slider: element("input", { type: "range", max: STEPS, ariaLabel: `${name} of ${fullName(layer)}` }),
    typed: element("input", { type: "number", step: "any", min: 0, ariaLabel: `${name} value of ${fullName(layer)}` }),
  }));
  const present = () => settingsOf(layer.id) ?? layer;
  const show = () => {
    for (const { key, slider, typed } of controls) {
      slider.value = stepOf(present()[key]);
      slider.ariaValueText = typed.value = brief(present()[key] * scale.window);
    }
  };
  const set = (key, wanted) => {
    const [{ low, high }, value] = [present(), clamp(wanted, 0, MOST_CONTRAST)];
    const limits = key === "low" ? { low: value, high: Math.max(high, value) } : { low: Math.min(low, value), high: value };
    if (!Number.isNaN(value)) adjustLayer(layer.id, limits, source);
    show();
  };
  show();
  return controls.map(({ key, name, slider, typed }) => {
    slider.oninput = () => set(key, contrastAt(Number(slider.value)));
    typed.onchange = () => set(key, typed.valueAsNumber / scale.window);
    return element("div", {}, element("span", {}, name, typed), slider);
  });
}
