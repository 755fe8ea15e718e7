// The token that allows writing comes in the printed link. It is taken off the address at once, so that no link that
// is copied or kept carries it.

function takeToken() {
  const words = location.hash.slice(1).split("&");
  const token = words.find((word) => word.startsWith("token="));
  if (token) history.replaceState(history.state, "", `#${words.filter((word) => word !== token).join("&")}`);
  return token?.slice("token=".length);
}

export const offeredToken = takeToken();

/** Each is called before the page reloads itself. */
export const onRestart = [];

// A new link in an open tab means that the server was started again, perhaps on other results.
addEventListener("hashchange", (event) => {
  if (!/[#&]token=/.test(location.hash)) return;
  event.stopImmediatePropagation();
  const token = takeToken();
  history.replaceState(history.state, "", `#${location.hash.slice(1) || new URL(event.oldURL).hash.slice(1)}&token=${token}`);
  for (const callback of onRestart) callback();
  location.reload();
});
