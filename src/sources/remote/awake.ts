// The time by which servers are judged. It stands still while this process is stopped, frozen or busy, since a
// server that answered meanwhile has not been heard.

const TICK_MS = 200;

let awake = 0;
let lastSeen = 0;
let users = 0;
let ticker: NodeJS.Timeout | undefined;

/** In milliseconds. It never goes back. */
export function awakeNow(): number {
  const now = performance.now();
  const passed = Math.max(0, now - lastSeen);
  lastSeen = now;
  return (awake += ticker ? Math.min(passed, 2 * TICK_MS) : passed);
}

function tick(): void {
  awakeNow();
  if (users > 0) return;
  clearInterval(ticker);
  ticker = undefined;
}

/** Pauses are noticed until the returned function is called. So an idle mount has no timer running. */
export function noticePauses(): () => void {
  awakeNow();
  users++;
  ticker ??= setInterval(tick, TICK_MS).unref();
  return () => void users--;
}

/** Rings once `awakeNow()` has reached `due()`, which may move on meanwhile. Returns what cancels it, to call once. */
export function alarmAt(due: () => number, ring: () => void): () => void {
  const release = noticePauses();
  const wait = (): NodeJS.Timeout =>
    setTimeout(() => (awakeNow() < due() ? (timer = wait()) : ring()), Math.max(1, due() - awakeNow()));
  let timer = wait();
  return () => {
    clearTimeout(timer);
    release();
  };
}
