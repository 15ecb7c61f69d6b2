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

export function open(hear, hearOnline) {
  socket = new WebSocket(new URL("socket", location.href.replace(/^http/, "ws")));
  socket.onopen = () => {
    readings = [];
    askClock();
    hearOnline(true);
  };
  socket.onmessage = (message) => {
    const news = JSON.parse(message.data);
    if (news.clock) hearClock(news.clock);
    else hear(news);
  };
  socket.onclose = () => {
    hearOnline(false);
    setTimeout(() => open(hear, hearOnline), 1000);
  };
}

setInterval(askClock, 1000);
