// Use: cued trials that the decoder learns from, the bars, the commands and the game.

import { drawBars, faultOf, untaughtOf } from "./bars.js";
import { lengthOf } from "./calibrate.js";
import { byId, counted, element, fill, inWords, onSubmit, remember, say, show } from "./dom.js";
import { ask } from "./link.js";
import { drawCurve, drawFigures, drawVerdict } from "./score.js";
import { doubtOf } from "./signal.js";

let redraw = () => {};

function stateOf(use) {
  if (use.fault?.startsWith("the signal on")) return `${faultOf(use)} Mend it, or untick it under Signal.`;
  if (use.fault) return faultOf(use) || "Waiting for a whole window of signal…";
  const without = use.missing.length ? ` It goes on without ${use.missing.join(", ")}.` : "";
  return (use.refractory ? "Relax for a moment." : "A command is given when a bar passes its mark.") + without;
}

function commandRow({ time, name, wanted }) {
  const cells = [["time", `${time.toFixed(1)} s`], ["name", name], ["wanted", wanted ? `meant: ${wanted}` : ""]];
  return element("li", {}, ...cells.map(([className, text]) => element("span", { className }, text)));
}

function drawGame(game, imagining) {
  for (const piece of ["ball", "star"]) {
    const [left, top] = game[piece].map((place, axis) => `${(100 * (place + 0.5)) / game.size[axis]}%`);
    Object.assign(byId(piece).style, { left, top });
  }
  byId("board").style.setProperty("--square", game.size.map((count) => `${100 / count}%`).join(" "));
  byId("board").style.setProperty("--rows", game.size[1]);
  const place = (square) => `column ${square[0] + 1}, row ${square[1] + 1}`;
  byId("board").ariaLabel = `The ball is at ${place(game.ball)}, and the star at ${place(game.star)}.`;
  say("stars", counted(game.stars, "star"));
  const moves = Object.entries(game.movements).map(([way, name], i) => `“${name}” rolls ${i ? "it" : "the ball"} ${way}`);
  const player = imagining ? ` The simulated participant is playing, and means: ${imagining}.` : "";
  say("how", `Imagine a movement for a few seconds, and then relax: ${inWords(moves)}. It comes back in at the other edge.${player}`);
}

function drawLack({ decoders, busy }) {
  const [words, button] = byId("no-decoder").children;
  words.textContent = decoders.length ? "None of this folder's decoders is in use." : "There is no decoder yet. One starts from 30 seconds of quiet signal.";
  [button.dataset.step, button.textContent] = decoders.length ? ["decoders", "See the decoders"] : ["quiet", "Next: sit quietly"];
  show("no-decoder", !busy);
}

function drawPractice(state) {
  const { use, source, busy, recordings, can_cue } = state;
  const needsQuiet = can_cue && use.can_learn && !use.is_centred;
  show("off-centre", needsQuiet && !busy);
  byId("off-centre").firstChild.textContent = use.why_not_recentred ?? `${use.name} has not been fitted to this signal yet, so its commands may lean to one side.`;
  byId("start-practice").disabled = Boolean(busy) || needsQuiet;
  show("update-here", !use.can_learn && recordings.length);
  byId("update-here").disabled = Boolean(busy);
  const purpose = use.can_learn
    ? "Each trial is scored, and the decoder then learns from it."
    : "This decoder cannot learn trial by trial. The trials are scored and recorded, for an update.";
  const length = lengthOf(use.classes.length * byId("practice-each").value, source);
  say("practice-hint", `Imagine each cued movement until the cross returns. ${purpose} ${length}`);
  say("untaught", untaughtOf(use));
  const unread = use.unread.length ? `${use.name} was made without ${inWords(use.unread)}. Once that works, start a new decoder under Quiet.` : "";
  say("use-doubt", doubtOf(state) || unread);
}

export function draw(state) {
  const { use, imagining, decoders } = state;
  redraw = () => draw(state);
  show("using", use);
  if (!use) return drawLack(state);
  show("no-decoder", false);
  const score = decoders.find(({ name }) => name === use.name);
  say("in-use", `In use: ${use.name}`);
  drawVerdict("use-verdict", score);
  drawFigures("use-figures", score.figures);
  drawCurve("curve", use.outcomes);
  say("use-basis", `${score.basis} ${use.practised}`.trim());
  drawPractice(state);
  drawBars("bars", use);
  say("state", stateOf(use));
  byId("state").className = faultOf(use) ? "bad" : "";
  fill("commands", use.commands, () => use.commands.map(commandRow));
  drawGame(use.game, imagining);
}

remember("practice-each");
byId("practise").oninput = () => redraw();
onSubmit("practise", () => ask("practise", { each: Number(byId("practice-each").value) }));
