// Running a row's contenders in turns. Of several peers, those that fall behind the best are not run again.
import { signOf } from './report.js';
import { stopAll } from './servers.js';
import { median } from './tools.js';

/** How far behind the best peer another one is still worth running. */
const MARGIN = 1.05;
/** A peer that takes longer is timed once. Such times differ by a few percent, and would fill a third of the run. */
const LONG_S = 7;

/** Rows that share a probe share its samples, so it is measured once. */
const samples = new Map();
export const samplesOf = (probe) => samples.get(probe) ?? [];
const wasTried = (probe) => samples.has(probe);

/** Less is better. */
const costOf = (probe) => median(samplesOf(probe).map(({ value }) => value)) ** -signOf(probe.unit);
const bestCostOf = (probes) => Math.min(...probes.filter(wasTried).map(costOf));

/** Another release of a program is tried only at the setting that suits the first one best. */
function isWorthRunning(peer, peers) {
  if (wasTried(peer) && peer.unit === 's' && costOf(peer) > LONG_S) return false;
  if (wasTried(peer)) return costOf(peer) <= MARGIN * bestCostOf(peers);
  const { original, family } = peer;
  if (!original || !wasTried(original)) return true;
  const settings = peers.filter((other) => other.family === family).map((other) => other.original);
  return costOf(original) <= bestCostOf(settings);
}

/** Returns the peers that failed, each with its error. It throws if vdmount fails. */
export async function race({ ours, peers, prepare, repeats = 1 }, rounds, signal) {
  const probes = [ours, ...peers].filter((probe) => !wasTried(probe));
  const failed = new Map();
  await prepare?.();
  for (let round = 0; round < rounds * repeats; round++) {
    // Whoever goes first may find the machine in another state, so they swap.
    for (const probe of round % 2 ? probes.toReversed() : probes) {
      if (probe !== ours && (failed.has(probe) || !isWorthRunning(probe, peers))) continue;
      signal.throwIfAborted();
      try {
        const sample = await probe.run(probe === ours ? Infinity : MARGIN * bestCostOf(peers));
        samples.set(probe, [...samplesOf(probe), sample]);
      } catch (error) {
        if (probe === ours) throw error;
        failed.set(probe, error);
        await stopAll();
      }
    }
  }
  return failed;
}
