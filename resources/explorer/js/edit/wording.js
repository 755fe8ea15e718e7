// Edits in words.
import { describeLength } from "../tools/pen.js";
import { clearsSection } from "./sheet.js";

const STAINS = { nissl: "Nissl", backlit: "Backlit", retrograde: "Retrograde" };

export const counted = (count, thing) => `${count.toLocaleString("en")} ${thing}${count === 1 ? "" : "s"}`;
export const withinHalfATurn = (degrees) => Number((180 - ((((180 - degrees) % 360) + 360) % 360)).toFixed(2));
export const stainName = (stain) => STAINS[stain] ?? stain;

function describeMounting({ stain, section, flip, rotate, exclude }) {
  const changes = [flip && "flipped", flip === false && "not flipped", rotate && `turned by ${withinHalfATurn(rotate)}°`, exclude && "excluded"].filter(Boolean);
  return `${stainName(stain)} section ${section} ${changes.join(", ") || "corrected"}`;
}

const WHAT = {
  tracer: ({ action }) => (action === "add" ? "Tracer added" : "Tracer erased"),
  site: (edit) => (edit.action === "add" ? "Site drawn" : clearsSection(edit) ? "Site cleared" : "Site erased"),
  exclude: ({ action }) => (action === "add" ? "Region excluded" : "Region restored"),
  cell: ({ action }) => (action === "add" ? "Cell added" : "Cell deleted"),
  view: ({ outdated }) => (outdated ? "View changed since it was checked" : "View checked"),
};

const WHOLE = {
  mounted: describeMounting,
  section: ({ section }) => `Section ${section} excluded`,
  landmark: ({ template, error_mm: error }) => `Landmark in ${template}${error == null ? "" : `, ${describeLength(error)} off`}`,
  verdict: ({ verdict, note }) => `${verdict === "accept" ? "Accepted" : "Rejected"}${note ? `: ${note}` : ""}`,
  file: ({ name }) => name,
};

export function describeEdit(edit) {
  const { kind, stain, section, last_section: last } = edit;
  if (!WHAT[kind]) return WHOLE[kind]?.(edit) ?? kind;
  const where = section == null ? "" : last > section ? `, sections ${section} to ${last}` : `, section ${section}`;
  return `${WHAT[kind](edit)}${stain ? ` (${stain})` : ""}${where}`;
}
