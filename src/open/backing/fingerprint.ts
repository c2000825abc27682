// What an overlay remembers of its base's content, and what a later look at the base can tell from that.
// Overlays store these digests, so their recipes and figures never change.
//
// A base is proved to be the recorded one, wherever it lies, if its samples agree and one of these holds:
// 1. A digest of every byte agrees: the hash that evidence stores, or ours of a small base.
// 2. Its stamp agrees, so that none of its files has been written.
// Samples alone can show that a base differs, but not that it is the same.
import { createHash } from 'node:crypto';
import { statSync } from 'node:fs';
import { deviceOf, listMounts, MOUNT_TYPE } from '../../base/proc.js';
import type { Disk } from '../../disk/disk.js';
import { joinAll } from '../../disk/io.js';
import { alignDown, KiB, MiB } from '../../base/units.js';
import type { OpenLayer } from '../chain.js';
import {
  digest,
  filesIn,
  hasRoundTimes,
  lastModified,
  SHORT_DIGEST,
  shortDigest,
  stampOfChain,
  stampOfCopy,
  storedHash,
} from './stamp.js';

export interface Fingerprint {
  /** Of the size, and of the hash that evidence stores or else of samples. */
  content: string;
  /** Of the server's ETag or modification date for the base's first file. */
  version?: string;
  /** Of what changes with any write: see `stampOfChain`. */
  stamp?: string;
  /** See `stampOfCopy`. Empty if the base's own times are too coarse to tell a copy from a write. */
  copy?: string;
  /** Of every byte, if the base is local and small. */
  whole?: string;
}

/** `unsure`: the samples agree, but the files were modified or copied, so other parts may differ. */
export type Likeness = 'same' | 'unsure' | 'different';

export interface ProofRules {
  /** In milliseconds. It stands in for the stamp that fingerprints of the first release lack. */
  overlayModified?: number;
  /** False where another disk may have the same stamp. */
  timesCount?: boolean;
  /** True where no stamp can have survived, and samples are taken for proof. */
  samplesCount?: boolean;
}

const HEAD = 256 * KiB;
const SAMPLE = 16 * KiB;
const SAMPLES = 32;
const SAMPLED_WHOLE = HEAD + 2 * SAMPLES * SAMPLE;
/** A local base up to this size is read whole, which takes a few hundredths of a second. */
const HASHED_WHOLE = 64 * MiB;

export function sampledRanges({ size }: Disk): [offset: number, length: number][] {
  if (size <= SAMPLED_WHOLE) return size > 0 ? [[0, size]] : [];
  const step = alignDown((size - HEAD) / SAMPLES, SAMPLE);
  const spread = Array.from({ length: SAMPLES - 1 }, (_, index) => HEAD + (index + 1) * step);
  return [[0, HEAD], ...[...spread, size - SAMPLE].map((offset): [number, number] => [offset, SAMPLE])];
}

export async function digestOfSamples(disk: Disk, ranges = sampledRanges(disk)): Promise<string> {
  const samples = ranges.map(([offset, length]) => ({ offset, bytes: Buffer.alloc(length) }));
  await joinAll(samples.map(({ offset, bytes }) => disk.read(bytes, offset)));
  return digest(`${disk.size} `, ...samples.map(({ bytes }) => bytes));
}

async function contentOf(base: OpenLayer): Promise<string> {
  const stored = storedHash(base);
  return stored ? digest(`${base.disk.size} ${stored}`) : digestOfSamples(base.disk);
}

/** The compressed file that is sampled in place of the base, where each sample of that would cost a large block. */
function standInFor(base: OpenLayer): Disk | undefined {
  const alone = !base.parent && filesIn(base).length === 1;
  return alone && !isConclusive(base) ? base.inner?.largeBlocksIn : undefined;
}

/** A digest of the base's two ends, then a dot, and one of samples of its stand-in if it has one. */
async function contentByStandIn(base: OpenLayer): Promise<string> {
  const [ranges, standIn] = [sampledRanges(base.disk), standInFor(base)];
  const ends = await digestOfSamples(base.disk, ranges.toSpliced(1, ranges.length - 2));
  return `${shortDigest(ends)}.${standIn ? shortDigest(await digestOfSamples(standIn)) : ''}`;
}

/** Whether `content` speaks for every byte. */
export function isConclusive(base: OpenLayer): boolean {
  return base.disk.size <= SAMPLED_WHOLE || storedHash(base) !== undefined;
}

/** Nothing for a base with damage, which must not keep an overlay from being made on the rest. */
async function wholeOf(base: OpenLayer): Promise<string | undefined> {
  const { disk } = base;
  if (disk.size > HASHED_WHOLE) return undefined;
  const [hash, buffer] = [createHash('sha256'), Buffer.alloc(MiB)];
  try {
    for (let offset = 0; offset < disk.size; offset += MiB) {
      const piece = buffer.subarray(0, disk.size - offset);
      await disk.read(piece, offset);
      hash.update(piece);
    }
  } catch {
    return undefined;
  }
  return hash.digest('base64url').slice(0, SHORT_DIGEST);
}

function versionOf({ file: { version } }: OpenLayer): string | undefined {
  return version && digest(version);
}

export async function fingerprintOf(base: OpenLayer): Promise<Fingerprint> {
  const isLocal = filesIn(base).every(({ modified }) => modified !== undefined);
  return {
    content: await (standInFor(base) ? contentByStandIn : contentOf)(base),
    version: versionOf(base),
    stamp: stampOfChain(base),
    copy: hasRoundTimes(base) ? '' : stampOfCopy(base),
    whole: isLocal && !isConclusive(base) ? await wholeOf(base) : undefined,
  };
}

/** Whether the stamp is that of the base as it is, so that recording it anew would gain nothing. */
export function isCurrent(base: OpenLayer, { stamp }: Fingerprint): boolean {
  return stamp === stampOfChain(base);
}

function liesInOurMount({ location }: OpenLayer): boolean {
  if (location.kind !== 'file') return false;
  const device = deviceOf(statSync(location.path).dev);
  return listMounts().some((mount) => mount.device === device && mount.type === MOUNT_TYPE);
}

function isUnwritten(base: OpenLayer, known: Fingerprint, overlayModified: number): boolean {
  const version = versionOf(base);
  if (version && known.version && version !== known.version) return false;
  if (isCurrent(base, known) || (hasRoundTimes(base) && known.copy === stampOfCopy(base))) return true;
  // The releases that stored no `copy` gave a mount's files the time of the mount, so such a stamp says nothing.
  const hasStamp = known.stamp !== undefined && (known.copy !== undefined || !liesInOurMount(base));
  return !hasStamp && (lastModified(base) ?? 0) <= Math.round(overlayModified);
}

export async function likenessOf(
  base: OpenLayer,
  known: Fingerprint,
  { overlayModified = Infinity, timesCount = true, samplesCount = false }: ProofRules = {},
): Promise<Likeness> {
  const content = await (known.content.includes('.') ? contentByStandIn : contentOf)(base);
  if (content === known.content) {
    if (isConclusive(base) || samplesCount) return 'same';
    if (timesCount && isUnwritten(base, known, overlayModified)) return 'same';
  }
  // An unpacked copy of a compressed base has only its ends to show.
  else if (!(content.endsWith('.') && known.content.startsWith(content))) return 'different';
  const whole = known.whole && (await wholeOf(base));
  if (!whole) return 'unsure';
  return whole === known.whole ? 'same' : 'different';
}
