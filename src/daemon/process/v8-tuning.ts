// V8 spends memory and other cores to spare its main thread, by amounts that suit a browser. A mount's garbage is
// small and short-lived, so it is cheap to keep close to what is really in use, and its readers need the cores.
import { PerformanceObserver } from 'node:perf_hooks';
import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { MiB } from '../../base/units.js';

/** How much may pile up before a full collection. */
const SLACK = 8 * MiB;
const CHECK_MS = 50;

function bytesInUse(): number {
  const { used_heap_size: heap, external_memory: buffers } = getHeapStatistics();
  return heap + buffers;
}

let started = false;

/** Call after start-up, since a changed flag makes Node compile its own modules afresh. */
export function tuneV8(): void {
  if (started) return;
  started = true;
  // Under load the young generation would grow to 32 MiB.
  setFlagsFromString('--semi-space-growth-factor=1');
  // Waking other threads takes longer than collecting so little, and they want the cores that readers need.
  setFlagsFromString('--no-parallel-scavenge');
  // Node 20 has no middle tier, and writes run at half their speed until their code has been optimised.
  if (process.versions.node.startsWith('20.')) setFlagsFromString('--ticks-before-optimization=1');
  setFlagsFromString('--expose-gc');
  let collect: (() => void) | undefined;
  let [least, nextCheck] = [bytesInUse(), 0];
  // Driven by the small collections rather than a timer, so that an idle mount stays idle.
  new PerformanceObserver(() => {
    if (performance.now() < nextCheck) return;
    nextCheck = performance.now() + CHECK_MS;
    const now = bytesInUse();
    least = Math.min(least, now);
    if (now < least + SLACK) return;
    (collect ??= runInNewContext('gc') as () => void)();
    least = bytesInUse();
  }).observe({ entryTypes: ['gc'] });
}
