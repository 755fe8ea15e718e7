// The marks beside the names of brains that were rejected in their review, and of their injections.

let marks = {}; // by the subject's name
export const onMarksChange = [];

/** A brain's name begins with its subject's, and so does an injection's. */
export const markOf = (name) => marks[name.split(/[_ ]/)[0]] ?? "";
export const markedName = ({ name }) => (markOf(name) ? `${name} (${markOf(name)})` : name);

export function setRejected(subject, isRejected) {
  const [name, mark] = [`sub-${subject}`, isRejected ? "rejected" : ""];
  if (markOf(name) === mark) return;
  marks[name] = mark;
  for (const callback of onMarksChange) callback();
}

export function startVerdicts(catalogue) {
  marks = catalogue.reviewMarks;
}
