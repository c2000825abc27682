// The digests that an appliance's manifest or a BagIt bag lists for an archive's files.
import { posix } from 'node:path';
import { unsupported } from '../../base/error.js';
import { decodeText, printable } from '../../base/text.js';
import { formatSize, MiB } from '../../base/units.js';
import { readBytes } from '../../disk/io.js';
import { memberPath } from '../../wrappers/archive.js';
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
const BAG_LINE = /^([\da-f]+)[ \t]+\*?(?=[^ \t])(.+)$/is;
const APPLIANCE_LINE = /^(md5|sha-?1|sha2?-?(?:256|384|512)) ?\((.+)\) ?= ?([\da-f]+)\s*$/is;

function spellings(manifest: string, names: string[]): string[] {
  const paths = names.map((name) => memberPath(posix.join(posix.dirname(manifest), name)));
  // macOS decomposes the letters in names.
  return [...new Set(paths.flatMap((path) => [path, path.normalize('NFC'), path.normalize('NFD')]))];
}

export function applianceDigests(manifest: string, lines: string[]): ListedDigest[] {
  return lines.flatMap((line) => {
    const [, kind, name, stored] = APPLIANCE_LINE.exec(line) ?? [];
    if (!kind) return [];
    const algorithm = kind.toLowerCase().replace(/2?-/, '');
    return { manifest, paths: spellings(manifest, [name!]), algorithm, stored: stored!.toLowerCase() };
  });
}

export function bagDigests(manifest: string, lines: string[]): ListedDigest[] {
  const algorithm = BAG_MANIFEST.exec(posix.basename(manifest))![1]!;
  return lines.flatMap((line) => {
    const [, stored, name] = BAG_LINE.exec(line) ?? [];
    if (!stored) return [];
    // Bags from before version 1.0 leave a percent sign as it is.
    const paths = spellings(manifest, [name!.replace(/%(0a|0d|25)/gi, decodeURIComponent), name!]);
    return { manifest, paths, algorithm, stored: stored.toLowerCase() };
  });
}

export async function listedDigests(archive: OpenArchive): Promise<ListedDigest[]> {
  const paths = [...archive.members.keys()];
  const hasAppliance = paths.some((path) => /\.ovf$/i.test(path));
  const lists: ListedDigest[][] = [];
  let bytes = 0;
  for (const path of paths) {
    const isBeside = (name: string): boolean => archive.mayHold(posix.join(posix.dirname(path), name));
    const ofBag = BAG_MANIFEST.test(posix.basename(path)) && isBeside('bagit.txt');
    const found = ofBag || (hasAppliance && /\.mf$/i.test(path)) ? await archive.find(path) : undefined;
    if (!found) continue;
    if ((bytes += found.file.size) > MAX_BYTES)
      throw unsupported(`with ${printable(path)}, its manifests are larger than ${formatSize(MAX_BYTES)}`);
    const file = await found.file.open();
    const text = await readBytes(file, 0, found.file.size, 'a manifest').finally(() => file.close());
    const mayBeAbsent = ofBag && isBeside('fetch.txt');
    const digests = (ofBag ? bagDigests : applianceDigests)(path, decodeText(text).split(/\r\n?|\n/));
    lists.push(digests.map((digest) => ({ ...digest, mayBeAbsent })));
  }
  return lists.flat();
}
