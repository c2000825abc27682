// What tells, without reading a disk, that it has not been written: the sizes and times of its files.
// Overlays and backups store these digests, so their recipes never change.
import { createHash } from 'node:crypto';
import { alignDown } from '../../base/units.js';
import { chainOf, type FileFacts, type OpenLayer } from '../chain.js';
import { samePlace } from '../files/same-file.js';

/** 72 bits, since a header may have only one sector for everything. */
export const SHORT_DIGEST = 12;
const SECOND_MS = 1000;
/** tar and `scp -p` keep whole seconds of a time, and FAT only even ones. */
const COPY_GRAIN_MS = 2 * SECOND_MS;

export function digest(...parts: (string | Buffer)[]): string {
  return parts
    .reduce((hash, part) => hash.update(part), createHash('sha256'))
    .digest('base64url')
    .slice(0, 22);
}

export function shortDigest(part: string): string {
  return digest(part).slice(0, SHORT_DIGEST);
}

/** The hash that was taken of all of the base at acquisition. A stack has one if each of its inputs does. */
export function storedHash({ inputs, evidence, ids }: OpenLayer): string | undefined {
  if (inputs) return ids?.hashes?.split(' ').every(Boolean) ? ids.hashes : undefined;
  return evidence?.hashes.md5 ?? evidence?.hashes.sha1 ?? evidence?.hashes.sha256;
}

/** The images that make up the base: its chain, and those of its inputs. */
export function imagesOf(base: OpenLayer): OpenLayer[] {
  return chainOf(base).flatMap((layer) => layer.inputs?.flatMap(imagesOf) ?? [layer]);
}

/** The image's files as they were when it was opened, its own first. */
function openedFiles({ files, file: { stats } }: Pick<OpenLayer, 'files' | 'file'>): FileFacts[] {
  if (files) return [...files.values()];
  return stats?.isFile() ? [{ size: stats.size, modified: Math.round(stats.mtimeMs) }] : [];
}

/** The same, but for the changes that have left its disk as it was: see `unwritten.ts`. */
export function writtenFiles(image: Pick<OpenLayer, 'files' | 'file' | 'format' | 'state'>): FileFacts[] {
  const files = openedFiles(image);
  const { size, modified, until } = image.state?.unwritten ?? {};
  const holds = image.format === 'qcow2' && [size, modified, until].every(Number.isSafeInteger);
  return holds && files[0]?.modified === until
    ? files.with(0, { ...files[0], size: size!, modified })
    : files;
}

export function filesIn(base: OpenLayer): FileFacts[] {
  return imagesOf(base).flatMap(writtenFiles);
}

/** When a local file of the base was last written, in milliseconds. Nothing if it has none. */
export function lastModified(base: OpenLayer): number | undefined {
  const times = filesIn(base).flatMap(({ modified }) => modified ?? []);
  return times.length > 0 ? times.reduce((a, b) => Math.max(a, b)) : undefined;
}

/** False for a device, an NBD export and a server that sends no ETag or date, whose writes leave no trace. */
export function showsWrites(image: OpenLayer): boolean {
  const files = openedFiles(image);
  return files.length > 0 && files.every(({ modified, version }) => (modified ?? version) !== undefined);
}

function spelled(files: FileFacts[]): string[] {
  return files.map(({ size, modified, version }) => [size, modified, version].join()).sort();
}

function stampBy(base: OpenLayer, traits: (image: OpenLayer) => string | string[]): string {
  const stamps = imagesOf(base).map((image) => [traits(image), Object.entries(image.ids ?? {}).sort()]);
  return shortDigest(JSON.stringify(stamps));
}

/**
 * Covers each file of each image (its size, and its modification time or the server's validator) and the
 * identifiers that formats renew when they are written. It holds no name, so a move leaves it as it is.
 */
export function stampOfChain(base: OpenLayer): string {
  return stampBy(base, (image) => spelled(writtenFiles(image)));
}

/** Like `stampOfChain`, but evidence counts by its hash, and with `anyCopy` a server's validator does not count. */
export function stampOfContent(base: OpenLayer, anyCopy = false): string {
  const counted = (file: FileFacts): FileFacts => (anyCopy ? { ...file, version: undefined } : file);
  return stampBy(base, (image) => storedHash(image) ?? spelled(writtenFiles(image).map(counted)));
}

/** What stays the same in a copy that keeps times as well as an archive or FAT can. */
export function stampOfCopy(base: OpenLayer): string {
  const rounded = (file: FileFacts): FileFacts => ({
    ...file,
    modified: file.modified && alignDown(file.modified, COPY_GRAIN_MS),
  });
  return stampBy(base, (image) => storedHash(image) ?? spelled(openedFiles(image).map(rounded)));
}

/** Whether every time is in whole seconds. A write leaves such a time only on a file system that has no finer ones. */
export function hasRoundTimes(base: OpenLayer): boolean {
  return imagesOf(base)
    .filter((image) => !storedHash(image))
    .flatMap(openedFiles)
    .every(({ modified = 0 }) => modified % SECOND_MS === 0);
}

/** Whether the layer does not say how its disk was picked from its files: by cuts, by --disk or by --snapshot. */
function hidesChoice({ inputs, severalDisks, format, inner }: OpenLayer): boolean {
  return Boolean(inputs ?? severalDisks) || (inner?.format ?? format) === 'parallels';
}

/** All that decides which bytes one image of a chain holds, but for its place. */
function readingOf({ format, inner, facts, ids, disk, files }: OpenLayer): string {
  return JSON.stringify([format, inner?.member, facts, ids, disk.size, [...(files?.values() ?? [])]]);
}

/** Whether two open chains are surely one disk: the same files, in the same state, read in the same way. */
export async function isSameChain(a: OpenLayer | undefined, b: OpenLayer | undefined): Promise<boolean> {
  for (; a && b; [a, b] = [a.parent, b.parent]) {
    if (hidesChoice(a) || hidesChoice(b)) return false;
    if (readingOf(a) !== readingOf(b) || !(await samePlace(a.location, b.location))) return false;
  }
  return a === b;
}
