// The digests that an appliance's manifest or a BagIt bag lists for an archive's files.
import { posix } from 'node:path';
import { unsupported } from '../../base/error.js';
import { decodeText, printable } from '../../base/text.js';
import { formatSize, MiB } from '../../base/units.js';
import { readBytes } from '../../disk/io.js';
import { memberPath } from '../../wrappers/archive.js';
import type { ArchiveFile } from '../../wrappers/wrapper.js';
import { digestLines } from './digest-list.js';
import type { OpenArchive } from './index.js';

export interface ListedDigest {
  /** The manifest's own path. */
  manifest: string;
  /** The ways in which the file's path may be spelled in the archive, the likeliest first. */
  paths: string[];
  algorithm: string;
  stored: string;
  /** Set in a bag that leaves some of its files to be fetched. */
  mayBeAbsent?: boolean;
}

/** Of all manifests together. */
const MAX_BYTES = 32 * MiB;
const BAG_MANIFEST = /^(?:tag)?manifest-(md5|sha(?:1|224|256|384|512))\.txt$/;

function spellings(manifest: string, names: string[]): string[] {
  const paths = names.map((name) => memberPath(posix.join(posix.dirname(manifest), name)));
  // macOS decomposes the letters in names.
  return [...new Set(paths.flatMap((path) => [path, path.normalize('NFC'), path.normalize('NFD')]))];
}

export const isBagManifest = (path: string): boolean => BAG_MANIFEST.test(posix.basename(path));

/** `manifest` is the path of an appliance's or a bag's, and the paths in the result start where that does. */
export function manifestDigests(manifest: string, text: string): ListedDigest[] {
  const ofBag = BAG_MANIFEST.exec(posix.basename(manifest))?.[1];
  return digestLines(text).flatMap(({ name, stored, algorithm = ofBag }) => {
    if (!name || !algorithm) return [];
    // Bags from before version 1.0 leave a percent sign as it is.
    const names = ofBag ? [name.replace(/%(0a|0d|25)/gi, decodeURIComponent), name] : [name];
    return { manifest, paths: spellings(manifest, names), algorithm, stored };
  });
}

/** Reads one image's manifests, up to their limit together. */
export function manifestReader(): (
  path: string,
  file: Pick<ArchiveFile, 'size' | 'open'>,
) => Promise<ListedDigest[]> {
  let bytes = 0;
  return async (path, found) => {
    if ((bytes += found.size) > MAX_BYTES)
      throw unsupported(`with ${printable(path)}, its manifests are larger than ${formatSize(MAX_BYTES)}`);
    const file = await found.open();
    const text = await readBytes(file, 0, found.size, 'a manifest').finally(() => file.close());
    return manifestDigests(path, decodeText(text));
  };
}

export async function listedDigests(archive: OpenArchive): Promise<ListedDigest[]> {
  const paths = [...archive.members.keys()];
  const hasAppliance = paths.some((path) => /\.ovf$/i.test(path));
  const lists: ListedDigest[][] = [];
  const read = manifestReader();
  for (const path of paths) {
    const isBeside = (name: string): boolean => archive.mayHold(posix.join(posix.dirname(path), name));
    const ofBag = isBagManifest(path) && isBeside('bagit.txt');
    const found = ofBag || (hasAppliance && /\.mf$/i.test(path)) ? await archive.find(path) : undefined;
    if (!found) continue;
    const mayBeAbsent = ofBag && isBeside('fetch.txt');
    const digests = await read(path, found.file);
    lists.push(digests.map((digest) => ({ ...digest, mayBeAbsent })));
  }
  return lists.flat();
}
