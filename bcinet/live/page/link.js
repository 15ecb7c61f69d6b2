// The connection to the server, and the server's clock.

const CLOCK_TRIES = 8;
let socket;
let readings = [];

export function ask(what, details = {}) {
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify({ do: what, ...details }));
}

const askClock = () => ask("clock", { sent: performance.now() });

function hearClock({ sent, time }) {
  const now = performance.now();
  readings = [...readings, { trip: now - sent, offset: time - (sent + now) / 2000 }].slice(-CLOCK_TRIES);
  if (readings.length < CLOCK_TRIES) askClock();
}

// The quickest round trip leaves the least doubt about when the server read its clock.
export function serverTime(milliseconds) {
  if (!readings.length) return null;
  const best = readings.reduce((a, b) => (b.trip < a.trip ? b : a));
  return milliseconds / 1000 + best.offset;
}

// `hearLink` gets null, or else "stopped" or "stale". Each start of the server has a new address.
export function open(hear, hearLink) {
  socket = new WebSocket(new URL("socket", location.href.replace(/^http/, "ws")));
  socket.onopen = () => {
    readings = [];
    askClock();
    hearLink(null);
  };
  socket.onmessage = (message) => {
    const news = JSON.parse(message.data);
    if (news.clock) hearClock(news.clock);
    else hear(news);
  };
  socket.onclose = async () => {
    hearLink("stopped");
    const answer = await fetch(".", { method: "HEAD" }).catch(() => null);
    if (answer?.status === 403) hearLink("stale");
    else setTimeout(() => open(hear, hearLink), 1000);
  };
}

setInterval(askClock, 1000);
