// A decoder's score: its verdict, its figures, and its curve of hits against trials seen.

import { byId, element, fill, say, show } from "./dom.js";

const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [440, 130, 50, 8, 38];
// Each point of the curve is the share of hits in so many trials.
const WINDOW = 10;

export function drawVerdict(id, { level, verdict, advice }) {
  say(id, `${verdict} ${advice}`.trim());
  byId(id).className = `verdict ${level}`;
}

export function drawFigures(id, figures) {
  const tile = ([term, value]) => element("div", {}, element("dt", {}, term), element("dd", {}, value));
  fill(id, figures, () => figures.map(tile));
}

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function curve(outcomes) {
  const last = Math.max(outcomes.length, WINDOW);
  const x = (trials) => LEFT + ((WIDTH - LEFT - 6) * trials) / last;
  const y = (share) => TOP + (HEIGHT - TOP - BOTTOM) * (1 - share);
  const shares = outcomes.map((_, i) => {
    const latest = outcomes.slice(Math.max(0, i + 1 - WINDOW), i + 1);
    return latest.filter((outcome) => outcome === "hit").length / latest.length;
  });
  const label = (text, x, y, anchor) => shape("text", { x, y, "text-anchor": anchor }, text);
  const about = `After ${outcomes.length} trials, ${Math.round(100 * shares.at(-1))}% of the latest were hits.`;
  return shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": about },
    ...[0, 0.5, 1].flatMap((share) => [
      shape("line", { x1: x(0), x2: x(last), y1: y(share), y2: y(share) }),
      label(`${100 * share}%`, LEFT - 6, y(share) + 4, "end"),
    ]),
    shape("polyline", { points: shares.map((share, i) => `${x(i + 1)},${y(share)}`).join(" ") }),
    shape("circle", { cx: x(outcomes.length), cy: y(shares.at(-1)), r: 3.5 }),
    label("0", x(0), y(0) + 16, "start"),
    label(`${last}`, x(last), y(0) + 16, "end"),
    label(`hits in the latest ${WINDOW}, against movements cued`, x(last / 2), y(0) + 32, "middle"),
  );
}

export function drawCurve(id, outcomes) {
  show(id, outcomes.length);
  if (outcomes.length) fill(id, outcomes, () => [curve(outcomes)]);
}
