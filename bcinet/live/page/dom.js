// Names come from streams and files, so they only ever enter the page as text.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

export function show(id, isShown) {
  byId(id).hidden = !isShown;
}

const drawn = new Map();

// Builds the children anew only when `data` has changed, which keeps their focus and their ticks.
export function fill(id, data, children) {
  const key = JSON.stringify(data);
  if (drawn.get(id) !== key) byId(id).replaceChildren(...children());
  drawn.set(id, key);
}

export function onSubmit(id, act) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    act();
  });
}

// What the user has typed or chosen outlasts a reload.
export function remember(id) {
  const stored = sessionStorage.getItem(id);
  if (stored !== null) byId(id).value = stored;
  byId(id).oninput = () => sessionStorage.setItem(id, byId(id).value);
}

export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
export const inWords = (items) => new Intl.ListFormat("en-GB").format(items);
export const sentence = (text) => text[0].toUpperCase() + text.slice(1).replace(/\.?$/, ".");
