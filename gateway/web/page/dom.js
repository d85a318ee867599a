// Builds elements. Strings only ever become text nodes, so a device's words stay words.

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}

export const html = (tag, attributes, ...children) =>
  build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Leaves what is unchanged alone, which keeps pictures loaded and a screen reader quiet.
export function fill(target, children) {
  const same = (child, index) => child.isEqualNode(target.childNodes[index]);
  if (children.length !== target.childNodes.length || !children.every(same)) {
    target.replaceChildren(...children);
  }
}

// A section with nothing in it is hidden. `make` is given the width that it has to fill.
export function section(id, present, make) {
  const element = document.getElementById(id);
  element.hidden = !present;
  const body = element.querySelector(".body");
  if (present) fill(body, make(body.clientWidth));
}

export const words = (value) => String(value ?? "unknown").replaceAll("_", " ");

export const number = (value, digits = 0) =>
  value == null
    ? "–"
    : value.toLocaleString([], { minimumFractionDigits: digits, maximumFractionDigits: digits });

export const clock = (time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });

export function when(time, now) {
  const today = new Date(time).toDateString() === new Date(now).toDateString();
  const day = new Date(time).toLocaleDateString([], { month: "short", day: "numeric" });
  return today ? clock(time) : `${day}, ${clock(time)}`;
}
