// OVA: a tar of an OVF descriptor and its disks. A disk is read where it lies, by its own format's reader.
import { posix } from 'node:path';
import { concat, slice } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, explain, misuse, unsupported, VdmountError } from '../../disk/error.js';
import { readBytes } from '../../disk/io.js';
import { printable } from '../../disk/text.js';
import { KiB, SECTOR } from '../../disk/units.js';
import { BRIDGED, REFUSED } from '../foreign.js';
import type { Image, Opener } from '../format.js';
import { FORMATS, type FormatEntry } from '../table.js';
import { listTar } from './tar.js';

const DISK_FORMATS = ['vmdk', 'qcow2', 'vdi', 'vhdx', 'vhd'];
/** For disks that their content does not give away: raw, compressed or damaged ones. */
const DISK_NAME = /\.(vmdk|vhdx?|vdi|qcow2?|img|raw|dd)(\.(gz|xz|bz2|zst))?$/i;
const RAW_NAME = /\.(img|raw|dd)$/i;
/** VMDK extents, which their descriptor opens, and the attributes that macOS packs beside each file. */
const NO_DISK_NAME = /-([sf]\d{3,}|flat)\.vmdk$|(^|\/)\._[^/]*$/i;
const CHUNK_NAME = /^(.*)\.(\d{9})$/s;

/** A disk in the archive, and its format, or what it is that vdmount cannot read in place. */
type Packed = { name: string; file: Disk } & ({ format: FormatEntry } | { what: string });

/** The archive's files, each joined from its chunks if it was cut up. */
async function filesIn(archive: Disk): Promise<Map<string, Disk>> {
  const chunks = new Map<string, Disk[]>();
  for (const member of await listTar(archive)) {
    const [, name = member.name, number = '0'] = CHUNK_NAME.exec(member.name) ?? [];
    const earlier = Number(number) === 0 ? [] : (chunks.get(name) ?? []);
    if (earlier.length !== Number(number))
      throw damaged(`a chunk of ${printable(name)} is missing or out of order`);
    earlier.push(slice(archive, member.at, member.size));
    chunks.set(name, earlier);
  }
  return new Map([...chunks].map(([name, parts]) => [name, parts.length === 1 ? parts[0]! : concat(parts)]));
}

async function identify(name: string, file: Disk): Promise<Packed | undefined> {
  if (NO_DISK_NAME.test(name)) return undefined;
  const start = await readBytes(file, 0, Math.min(file.size, 4 * KiB), name);
  const tail =
    file.size < SECTOR ? Buffer.alloc(SECTOR) : await readBytes(file, file.size - SECTOR, SECTOR, name);
  const sample = { head: Buffer.concat([start], 4 * KiB), tail, size: file.size, name };
  const bridged = BRIDGED.find((entry) => entry.probe(sample));
  if (bridged) return { name, file, what: `a ${bridged.name} image` };
  const known = FORMATS.find((entry) => DISK_FORMATS.includes(entry.name) && entry.probe(sample));
  if (known) return { name, file, format: known };
  if (!DISK_NAME.test(name)) return undefined;
  const refused = REFUSED.find((entry) => entry.probe(sample));
  if (refused || !RAW_NAME.test(name))
    return { name, file, what: refused?.what ?? 'damaged or of an unknown format' };
  return { name, file, format: FORMATS.at(-1)! };
}

/** A disk in an archive may name the files beside it there, and nothing else. */
function memberOpener(outer: Opener, { name, file }: Packed, files: Map<string, Disk>): Opener {
  return {
    ...outer,
    file,
    name: posix.basename(name),
    async sibling(path) {
      const found = files.get(posix.join(posix.dirname(name), path));
      if (!found) throw new VdmountError('ENOENT', `the archive holds no ${printable(path)}`);
      return found;
    },
    list: async () => undefined,
    peek: async () => undefined,
    parent: () => Promise.reject(unsupported('it needs a parent disk: unpack the archive first')),
  };
}

/** Places in a member are not places in the archive. */
function withoutPlaces(disk: Disk): Disk {
  return {
    size: disk.size,
    read: (into, offset) => disk.read(into, offset),
    async *extents(offset, length) {
      for await (const extent of disk.extents(offset, length)) yield { ...extent, at: undefined };
    },
    close: () => disk.close(),
  };
}

function choose(disks: Packed[], { options, log, label }: Opener): Packed {
  if (!disks[0]) throw unsupported('this OVA holds no disk. To see its bytes as they are, use --in raw');
  const list = printable(disks.map(({ name }, index) => `${index + 1} (${name})`).join(', '));
  const { disk: wanted } = options;
  if (wanted === undefined) {
    if (disks.length > 1)
      log.warn({}, `${label}: showing the first of the disks ${list}; --disk chooses another`);
    return disks[0];
  }
  const chosen = disks.find(({ name }) => name === wanted) ?? disks[Number(wanted) - 1];
  if (!chosen) throw misuse(`${label} has no disk ${printable(wanted)}; it has ${list}`);
  return chosen;
}

export async function open(opener: Opener): Promise<Image> {
  const files = await filesIn(opener.file);
  const disks: Packed[] = [];
  for (const [name, file] of files) {
    const disk = await identify(name, file);
    if (disk) disks.push(disk);
  }
  // A raw image beside other disks is most likely a floppy.
  disks.sort((one, other) => Number(RAW_NAME.test(one.name)) - Number(RAW_NAME.test(other.name)));
  const chosen = choose(disks, opener);
  const shown = printable(chosen.name);
  if ('what' in chosen) {
    throw unsupported(
      `its disk ${shown} is ${chosen.what}, which cannot be read in place: take it out with tar and unpack it`,
    );
  }
  const reader = await chosen.format.load();
  const image = await reader.open(memberOpener(opener, chosen, files)).catch((error: unknown) => {
    const { code, reason, offset } = explain(error);
    throw new VdmountError(code, `${shown}: ${reason}`, { offset, cause: error });
  });
  const listed = disks.map((disk, index): [string, string] => [
    `Disk ${index + 1}`,
    disk === chosen && disks.length > 1 ? `${disk.name} (shown)` : disk.name,
  ]);
  return {
    ...image,
    disk: withoutPlaces(image.disk),
    variant: [chosen.format.name, image.variant].filter(Boolean).join(' '),
    facts: [...listed, ...(image.facts ?? [])],
    qemuIncompatible: true,
  };
}
