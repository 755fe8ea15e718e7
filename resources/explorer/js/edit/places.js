// Places worth a look, and taking the section view there.
import { json } from "../files.js";
import { toPlane } from "../geometry.js";
import { state, update } from "../state.js";

/** `width` is in mm; without it the whole section is shown. */
export function goTo(point, width = null) {
  update({ view: "sections", cursor: point, field: width && [...toPlane(state.space.axis, point), width] });
}

/** The places that a brain's last run gives reason to look at, and its mounted sections. */
export const reviewOf = (space) => json(`data/${space.review}/review.json`);
