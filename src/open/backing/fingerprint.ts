// What an overlay remembers of its base's content, and what a later look at the base can tell from that.
// Overlays store these digests, so their recipes and figures never change.
import { createHash } from 'node:crypto';
import type { Disk } from '../../disk/disk.js';
import { joinAll } from '../../disk/io.js';
import { alignDown, KiB, MiB } from '../../base/units.js';
import { chainOf, type FileFacts, type OpenLayer } from '../chain.js';

export interface Fingerprint {
  /** Of the size, and of the hash that evidence stores or else of samples. */
  content: string;
  /** Of the server's ETag or modification date for the base's first file. */
  version?: string;
  /** Of what changes with any write: see `stampOfChain`. */
  stamp?: string;
  /** Of every byte, if the base is local and small. */
  whole?: string;
}

/** `unsure`: the samples agree, but the files were modified or copied, so other parts may differ. */
export type Likeness = 'same' | 'unsure' | 'different';

/** 72 bits, since a header may have only one sector for everything. */
const SHORT_DIGEST = 12;
const HEAD = 256 * KiB;
const SAMPLE = 16 * KiB;
const SAMPLES = 32;
const SAMPLED_WHOLE = HEAD + 2 * SAMPLES * SAMPLE;
/** A local base up to this size is read whole, which takes a few hundredths of a second. */
const HASHED_WHOLE = 16 * MiB;

export function digest(...parts: (string | Buffer)[]): string {
  return parts
    .reduce((hash, part) => hash.update(part), createHash('sha256'))
    .digest('base64url')
    .slice(0, 22);
}

export function shortDigest(part: string): string {
  return digest(part).slice(0, SHORT_DIGEST);
}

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

/** The hash that was taken of all of the base at acquisition. A stack has one if each of its inputs does. */
export function storedHash({ inputs, evidence, ids }: OpenLayer): string | undefined {
  if (inputs) return ids?.hashes?.split(' ').every(Boolean) ? ids.hashes : undefined;
  return evidence?.hashes.md5 ?? evidence?.hashes.sha1 ?? evidence?.hashes.sha256;
}

/** The images that make up the base: its chain, and those of its inputs. */
function imagesOf(base: OpenLayer): OpenLayer[] {
  return chainOf(base).flatMap((layer) => layer.inputs?.flatMap(imagesOf) ?? [layer]);
}

function filesIn(base: OpenLayer): FileFacts[] {
  return imagesOf(base).flatMap(({ files }) => [...(files?.values() ?? [])]);
}

/**
 * Covers each file of each image (its size, and its modification time or the server's validator) and the
 * identifiers that formats renew when they are written. It holds no name, so a move leaves it as it is.
 */
export function stampOfChain(base: OpenLayer): string {
  const stamps = imagesOf(base).map(({ files, ids = {} }) => [
    [...(files?.values() ?? [])]
      .map(({ size, modified, version }) => [size, modified, version].join())
      .sort(),
    Object.entries(ids).sort(),
  ]);
  return shortDigest(JSON.stringify(stamps));
}

/** When a local file of the base was last modified, in milliseconds. */
function lastModified(base: OpenLayer): number {
  return filesIn(base).reduce((latest, { modified = 0 }) => Math.max(latest, modified), 0);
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
function isConclusive(base: OpenLayer): boolean {
  return base.disk.size <= SAMPLED_WHOLE || storedHash(base) !== undefined;
}

/** Nothing for a base with damage, which must not keep an overlay from being made on the rest. */
async function wholeOf(base: OpenLayer): Promise<string | undefined> {
  const { disk } = base;
  if (disk.size > HASHED_WHOLE || filesIn(base).some(({ modified }) => modified === undefined))
    return undefined;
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
  return {
    content: await (standInFor(base) ? contentByStandIn : contentOf)(base),
    version: versionOf(base),
    stamp: stampOfChain(base),
    whole: isConclusive(base) ? undefined : await wholeOf(base),
  };
}

/** `overlayModified` stands in for the stamp that fingerprints of the first release lack. */
export async function likenessOf(
  base: OpenLayer,
  known: Fingerprint,
  overlayModified = Infinity,
): Promise<Likeness> {
  const content = await (known.content.includes('.') ? contentByStandIn : contentOf)(base);
  // An unpacked copy of a compressed base has only its ends to show.
  if (content !== known.content)
    return content.endsWith('.') && known.content.startsWith(content) ? 'unsure' : 'different';
  const version = versionOf(base);
  if (version && known.version && version !== known.version) return 'unsure';
  if (isConclusive(base)) return 'same';
  if (known.stamp ? known.stamp === stampOfChain(base) : lastModified(base) <= Math.round(overlayModified))
    return 'same';
  const whole = known.whole && (await wholeOf(base));
  if (!whole) return 'unsure';
  return whole === known.whole ? 'same' : 'different';
}
