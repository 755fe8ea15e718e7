// Starts the tools that lie over the section view.

export function startTools() {}
