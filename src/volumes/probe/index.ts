// What a volume holds, told from its bytes. Opening it is the job of other tools.
import type { Disk } from '../../disk/disk.js';
import { paddedBytes } from '../../disk/io.js';
import { printable } from '../../base/text.js';
import { KiB } from '../../base/units.js';
import { APPLE_PROBES } from './apple.js';
import { CONTAINER_PROBES, raidAtEnd } from './containers.js';
import { MICROSOFT_PROBES } from './microsoft.js';
import { optical } from './optical.js';
import { bySignature } from './signatures.js';
import { UNIX_PROBES } from './unix.js';
import type { ProbedVolume, VolumeProbe, VolumeSignature } from './volume.js';

export type { VolumeSignature };

/** Every signature lies within this many bytes of a volume's start. */
export const HEAD_SIZE = 68 * KiB;

/** In the order of probing. What wraps a file system, or poses as one, comes before it. */
const PROBES: VolumeProbe[] = [
  ...CONTAINER_PROBES,
  optical,
  ...MICROSOFT_PROBES,
  bySignature,
  ...UNIX_PROBES,
  ...APPLE_PROBES,
];

/** The volume that begins with these bytes. With fewer than `HEAD_SIZE`, kinds that show later are missed. */
export function volumeIn(start: Buffer): ProbedVolume | undefined {
  const head = start.length < HEAD_SIZE ? Buffer.concat([start], HEAD_SIZE) : start;
  for (const probe of PROBES) {
    const match = probe(head);
    if (match) return match;
  }
  return undefined;
}

/** The `HEAD_SIZE` bytes at `offset`, with zeros past the disk's end. */
export function readHead(disk: Disk, offset = 0): Promise<Buffer> {
  return paddedBytes(disk, offset, HEAD_SIZE);
}

/** The volume that a disk begins with, in one read. Its label may be missing. */
export async function volumeAt(disk: Disk): Promise<ProbedVolume | undefined> {
  return volumeIn(await readHead(disk));
}

/** All that can be told of a volume, in a few reads. Throws only if its start cannot be read. */
export async function identifyVolume(volume: Disk): Promise<VolumeSignature | undefined> {
  const [match, member] = await Promise.all([volumeAt(volume), raidAtEnd(volume).catch(() => undefined)]);
  if (member || !match) return member;
  const { readLabel, ...facts } = match;
  const label = facts.label ?? (await readLabel?.(volume).catch(() => undefined));
  return { ...facts, label: label || undefined };
}

/** Safe to print: `ext4, label "root"`. */
export function describeVolume({ name, label }: VolumeSignature): string {
  return label ? `${name}, label "${printable(label)}"` : name;
}
