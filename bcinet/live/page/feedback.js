// Step 4: the bars, the commands and the game.

import { byId, counted, element, fill, say, sentence, show } from "./dom.js";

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

function stateOf(use) {
  if (use.fault?.startsWith("the signal on")) return `${faultOf(use)} Mend it, or untick it in step 1 and train again.`;
  if (use.fault) return faultOf(use) || "Waiting for a whole window of signal…";
  return use.refractory ? "Relax for a moment." : "A command is given when a bar passes its mark.";
}

function commandRow({ time, name, wanted }) {
  const cells = [["time", `${time.toFixed(1)} s`], ["name", name], ["wanted", wanted ? `meant: ${wanted}` : ""]];
  return element("li", {}, ...cells.map(([className, text]) => element("span", { className }, text)));
}

function drawGame({ game }, imagining) {
  for (const piece of ["ball", "star"]) {
    const [left, top] = game[piece].map((place, axis) => `${(100 * (place + 0.5)) / game.size[axis]}%`);
    Object.assign(byId(piece).style, { left, top });
  }
  byId("board").style.setProperty("--square", game.size.map((count) => `${100 / count}%`).join(" "));
  const place = (square) => `column ${square[0] + 1}, row ${square[1] + 1}`;
  byId("board").ariaLabel = `The ball is at ${place(game.ball)}, and the star at ${place(game.star)}.`;
  say("stars", counted(game.stars, "star"));
  const moves = Object.entries(game.movements).map(([way, name]) => `“${name}” rolls it ${way}`);
  const player = imagining ? ` The simulated participant is playing, and now means: ${imagining}.` : "";
  say("how", `Imagine a movement to roll the ball: ${moves.join(", ")}. It comes back in at the other edge.${player}`);
}

export function draw({ use, imagining, last_run: last, training }) {
  show("no-decoder", !use);
  show("using", use);
  if (!use) return;
  show("at-chance", use.score && !use.score.above_chance);
  drawBars("bars", use);
  say("state", stateOf(use));
  byId("state").className = faultOf(use) ? "bad" : "";
  fill("commands", use.commands, () => use.commands.map(commandRow));
  drawGame(use, imagining);
  const hasPractised = last?.movements !== undefined && last.trials > 0;
  show("update", hasPractised && !training);
  say("practised", hasPractised
    ? `The first command was right in ${last.hits} of ${counted(last.movements, "movement")}. An update trains on ${last.file} too.`
    : "They are recorded as a further run, with which you can then update the decoder.");
}
