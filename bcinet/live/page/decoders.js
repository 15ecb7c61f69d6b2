// Decoders: each with its score, and the choice among them.

import { element, fill, say } from "./dom.js";
import { ask } from "./link.js";

export const reportOf = ({ name }) => `report?${new URLSearchParams({ of: name })}`;

function choice({ name, damage }, inUse, busy) {
  if (name === inUse) return element("b", {}, "In use");
  if (damage) return "";
  return element("button", { onclick: () => ask("choose", { name }), disabled: busy, ariaLabel: `Use ${name}` }, "Use this one");
}

function row(decoder, inUse, busy) {
  const { name, label, level, about, damage, figures, basis, has_report } = decoder;
  const score = figures.map(([term, value]) => `${term}: ${value}`).join(" · ");
  const report = has_report ? [" ", element("a", { href: reportOf(decoder), target: "_blank" }, "Report")] : [];
  const text = element("div", {},
    element("p", {}, element("b", {}, name), " ", element("span", { className: `label ${level}` }, label), " ", damage ?? score),
    element("p", { className: "hint" }, damage ? "" : `${about} ${basis}`, ...report),
  );
  return element("li", { className: name === inUse ? "offer chosen" : "offer" }, text, choice(decoder, inUse, busy));
}

export function draw({ decoders, use, busy, folder }) {
  say("decoders-hint", decoders.length ? `The newest is first. They are in ${folder}` : "There is no decoder yet.");
  const shown = [use?.name, Boolean(busy)];
  fill("decoder-list", [decoders, shown], () => decoders.map((decoder) => row(decoder, ...shown)).reverse());
}
