// The evidence as bars, and why a decoder gives no command.

import { byId, counted, element, fill, inWords, sentence } from "./dom.js";

export function drawBars(id, { classes, evidence, threshold }) {
  const isRest = (i) => i === classes.length - 1;
  fill(id, [classes, threshold], () =>
    classes.flatMap((name, i) => {
      const mark = element("div", { className: "threshold", hidden: isRest(i) });
      mark.style.left = `${100 * threshold}%`;
      const bar = element("div", { className: isRest(i) ? "fill rest" : "fill" });
      return [element("span", {}, name), element("div", { className: "track" }, bar, mark)];
    }),
  );
  byId(id).querySelectorAll(".fill").forEach((bar, i) => {
    bar.style.transform = `scaleX(${evidence?.[i] ?? 0})`;
    bar.classList.toggle("over", !isRest(i) && evidence?.[i] >= threshold);
  });
}

export const faultOf = ({ fault, is_filling }) => (fault && !is_filling ? `No commands. ${sentence(fault)}` : "");

export function untaughtOf({ untaught }) {
  const needs = Object.entries(untaught).map(([name, count]) => `“${name}” needs ${counted(count, "more trial")}`);
  return needs.length ? `${inWords(needs)} before ${needs.length > 1 ? "they" : "it"} can be commanded.` : "";
}
