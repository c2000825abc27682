// What a copy reads: disks that are known to be whole, and that match what is stored about them.
import { damaged, explain, hasCode, throwIfServerFailed } from '../../base/error.js';
import type { Progress } from '../../base/report.js';
import { printable } from '../../base/text.js';
import { concat } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { joinAll, pause } from '../../disk/io.js';
import { salvageFor } from '../../disk/salvage.js';
import { skippingUnreadable } from '../../disk/unreadable.js';
import type { OpenLayer } from '../../open/chain.js';
import type { Session } from '../../open/session.js';
import { noteTruncation, requireChosen, requireWhole } from '../../open/whole.js';
import { noteDamage } from '../../wrappers/opener.js';
import { allocatedDisk } from '../../open/allocation.js';
import { ChecksumCheck, type CheckedChecksum } from '../checksums/index.js';
import { offersBeside } from '../checksums/manifests.js';
import { offersOf } from '../checksums/offers.js';
import type { Advance, HashPass } from '../checksums/pass.js';

export interface Source {
  layer: OpenLayer;
  disk: Disk;
  salvage: boolean;
}

/** Given the bytes of the sources, end to end and in order, as they are copied. It may leave any out. */
export type Witness = HashPass['take'];

export interface LeniencyOptions {
  /** Copy what there is, and warn of what is wrong with it. */
  salvage?: boolean;
  /** Copy a disk with large sectors into a format that states small ones. */
  anySectorSize?: boolean;
}

/**
 * Refuses what may be a part of a disk. The layers make one disk, end to end. `end` is where the copy stops,
 * which may be before any cut.
 */
export async function sourcesOf(
  session: Session,
  layers: OpenLayer[],
  { salvage = false, end = Infinity }: { salvage?: boolean; end?: number },
): Promise<Source[]> {
  layers.forEach(requireChosen);
  const joined = { ...layers[0]!, disk: concat(layers.map(({ disk }) => disk)) };
  if (end > joined.disk.size) await noteTruncation(session, joined);
  requireWhole(session, joined, salvage);
  return Promise.all(
    layers.map(async (layer) => {
      const disk = await allocatedDisk(layer);
      const report = salvageFor({
        label: layer.label,
        log: session.log,
        options: { onCorrupt: salvage ? 'zero' : 'error' },
      });
      return { layer, disk: report ? skippingUnreadable(disk, report) : disk, salvage };
    }),
  );
}

async function checkOf(session: Session, { layer, disk }: Source, advance: Advance): Promise<ChecksumCheck> {
  const offers = (await offersOf(layer)).filter(
    ({ checksum }) => !('open' in checksum) && !checksum.checkedOnOpen,
  );
  const listed = await offersBeside(session, layer);
  return new ChecksumCheck(session, [...offers, ...listed], { disk, sameAsDisk: layer.disk }, advance);
}

function judge(session: Session, { layer, salvage }: Source, results: CheckedChecksum[]): void {
  for (const { image, name, algorithm, stored, computed, matches } of results) {
    if (matches) continue;
    const reason = `the ${algorithm.toUpperCase()} of its ${printable(name)} is ${computed}, but ${stored} is stored`;
    if (!salvage) throw damaged(`${reason}; to copy it as it is, add --salvage`, { image });
    noteDamage({ log: session.log, label: image }, reason);
  }
  requireWhole(session, layer, salvage);
}

/** Whether they could be read. What lies under or around a disk may be lost where the disk is not. */
async function readOthers(
  { log }: Session,
  { layer, salvage }: Source,
  check: ChecksumCheck,
): Promise<boolean> {
  try {
    await check.readOthers();
    return true;
  } catch (error) {
    throwIfServerFailed(error);
    if (!salvage || !hasCode(error, 'EIO')) throw error;
    noteDamage({ log, label: layer.label }, `its checksums cannot be checked: ${explain(error).reason}`);
    return false;
  }
}

/** Digests of `disk`, which starts with the sources' bytes. The progress is theirs, since they take in the holes too. */
export interface WantedDigests {
  disk: Disk;
  algorithms: string[];
  progress?: Progress;
}

export interface CheckedCopy {
  /** In lower-case hex. */
  hashes: Record<string, string>;
  checksums: CheckedChecksum[];
}

/**
 * Runs `copy`, and meanwhile checks the stored checksums and computes the `wanted` digests. Whatever `copy` does not
 * show its witness is read for that.
 */
export async function whileChecking(
  session: Session,
  sources: Source[],
  copy: (witness: Witness) => Promise<void>,
  wanted?: WantedDigests,
): Promise<CheckedCopy> {
  const failed = new AbortController();
  const stop = AbortSignal.any([session.signal, failed.signal]);
  const checks: ChecksumCheck[] = [];
  let hashing: ChecksumCheck | undefined;
  let done = 0;
  function advance(bytes: number): Promise<void> {
    wanted!.progress?.((done += bytes), wanted!.disk.size + hashing!.extraLength);
    return pause(stop);
  }
  for (const source of sources) {
    // A digest that is both stored and wanted is computed once.
    const isWanted = source.disk === wanted?.disk;
    checks.push(await checkOf(session, source, isWanted ? advance : () => pause(stop)));
    if (isWanted) hashing = checks.at(-1);
  }
  const apart = wanted && !hashing ? new ChecksumCheck(session, [], wanted, advance) : undefined;
  hashing ??= apart;
  const digests = wanted?.algorithms.map((name) => [name, hashing!.ofDisk.add(name)] as const) ?? [];

  async function copyAndHash(): Promise<void> {
    await copy(async (bytes, offset) => {
      stop.throwIfAborted();
      await apart?.ofDisk.take(bytes, offset);
      for (const { ofDisk } of checks) {
        const { size } = ofDisk.source;
        const [start, end] = [Math.max(0, offset), Math.min(size, offset + bytes.length)];
        if (start < end) await ofDisk.take(bytes.subarray(start - offset, end - offset), start);
        offset -= size;
      }
    });
    for (const { ofDisk } of checks) await ofDisk.finish();
    await apart?.ofDisk.finish();
  }
  const readable: number[] = [];
  async function hashOthers(): Promise<void> {
    for (const [index, source] of sources.entries())
      if (await readOthers(session, source, checks[index]!)) readable.push(index);
  }
  await joinAll([copyAndHash(), hashOthers()].map((work) => work.catch((error) => failed.abort(error))));
  failed.signal.throwIfAborted();
  const checked: CheckedCopy = { hashes: {}, checksums: [] };
  for (const index of readable) {
    const results = await checks[index]!.results();
    judge(session, sources[index]!, results);
    checked.checksums = checked.checksums.concat(results);
  }
  for (const [name, digest] of digests) checked.hashes[name] = await digest();
  return checked;
}
