// xmount's way to name a disk: several inputs, each cut by the same offset and limit, and then combined.
import { concat, slice, stripe } from '../disk/compose.js';
import type { Disk } from '../disk/disk.js';
import { explain, misuse, VdmountError } from '../base/error.js';
import { printable } from '../base/text.js';
import { KiB, SECTOR } from '../base/units.js';
import type { Image } from '../formats/format.js';
import { parseXmountNumber } from '../options/xmount.js';
import { parseName } from '../sources/json-name.js';
import { fileNameOf } from '../sources/location.js';
import type { OpenLayer } from './chain.js';
import type { Session } from './session.js';

/** Plain JSON, because an overlay stores it. */
export interface InputStack {
  /** `format` is a name from the table of formats, or absent to probe. Several raw files are joined. */
  inputs: { format?: string; files: string[] }[];
  morph?: 'combine' | 'raid0' | 'unallocated' | 'byteswap';
  morphOptions?: Record<string, string>;
  offset?: number;
  /** 0 is no limit. */
  sizeLimit?: number;
  /** Set if the disk is a volume. The last `others` inputs are the case's other disks, which are not cut or combined. */
  volume?: { name: string; others: number };
}

/**
 * Opens one named image: as typed by the user, or under the policy if an overlay names it.
 * What chooses a disk, a snapshot or a parent does not hold for one that is an `other` of the case.
 */
export type Open = (name: string, format?: string, other?: { disk?: string }) => Promise<OpenLayer>;
type Facts = [name: string, value: string][];
type Morph = (disks: Disk[], options: Record<string, string>, label: string) => Image | Promise<Image>;

const DEFAULT_CHUNK = 512 * KiB;

const MORPHS: Record<NonNullable<InputStack['morph']>, Morph> = {
  combine: (disks) => ({ disk: disks.length === 1 ? disks[0]! : concat(disks) }),

  raid0(disks, { raid_chunksize: given = String(DEFAULT_CHUNK) }) {
    const chunk = parseXmountNumber(given, 'raid_chunksize');
    // Each chunk costs a read of its own, and a stranger's overlay may have chosen the size.
    if (chunk < SECTOR || disks.some(({ size }) => size < chunk)) {
      throw misuse(
        `raid_chunksize is ${chunk}, and must be from ${SECTOR} to the size of the smallest input`,
      );
    }
    return { disk: stripe(disks, chunk), facts: [['Chunk size', String(chunk)]] };
  },

  async byteswap(disks, _, label) {
    const joined = concat(disks);
    if (joined.size % 2 === 0) return { disk: (await import('../disk/byteswap.js')).byteswapped(joined) };
    const reason = `--morph byteswap needs an even number of bytes, not ${joined.size}; cut one off with --sizelimit`;
    throw new VdmountError('EINVAL', reason, { image: label });
  },

  async unallocated([disk, ...others], { unallocated_fs: only }, label) {
    const { FILE_SYSTEMS, openUnallocated } = await import('../volumes/unallocated/index.js');
    if (others.length > 0) throw misuse('--morph unallocated takes one input');
    const known = Object.keys(FILE_SYSTEMS) as (keyof typeof FILE_SYSTEMS)[];
    const chosen = known.find((name) => name === only);
    if (only && !chosen) throw misuse(`unallocated_fs takes ${known.join(' or ')}, not ${printable(only)}`);
    return openUnallocated(disk!, label, chosen).catch((error: unknown) => {
      throw explain(error, { image: label });
    });
  },
};

/** A segmented format finds its own files from the first, so the other names only have to agree with it. */
async function openSet(
  session: Session,
  files: string[],
  format: string | undefined,
  open: Open,
): Promise<OpenLayer> {
  const nameOf = (file: string): string => fileNameOf(parseName(file).location);
  const [first, ...others] = files.toSorted((a, b) =>
    nameOf(a).toUpperCase() < nameOf(b).toUpperCase() ? -1 : 1,
  );
  const layer = await open(first!, format);
  const opened = new Set([...session.sources].map(([label, { path }]) => nameOf(path ?? label)));
  const stray = others.find((file) => !opened.has(nameOf(file)) || nameOf(file) === nameOf(first!));
  if (stray === undefined) return layer;
  const reason = `${printable(nameOf(stray))} is no further part of it; give each image its own --in`;
  throw new VdmountError('EINVAL', reason, { image: layer.label });
}

/** The layers whose bytes, end to end, make one input. */
async function openInput(
  session: Session,
  { files, format }: InputStack['inputs'][number],
  open: Open,
): Promise<OpenLayer[]> {
  if (files.length === 0) throw misuse('an input needs a file');
  if (format !== 'raw' && files.length > 1) return [await openSet(session, files, format, open)];
  const layers = [];
  for (const file of files) layers.push(await open(file, format));
  return layers;
}

/** For each input, the first of the layers that it was opened as. Only raw files make one each. */
export function firstLayersOf(inputs: InputStack['inputs'], layers: OpenLayer[]): (OpenLayer | undefined)[] {
  let next = 0;
  return inputs.map(({ format, files }) => {
    const first = layers[next];
    next += format === 'raw' ? files.length : 1;
    return first;
  });
}

function cut(layers: OpenLayer[], { offset = 0, sizeLimit }: InputStack): Disk {
  const disk = layers.length === 1 ? layers[0]!.disk : concat(layers.map((layer) => layer.disk));
  if (offset > 0 && offset >= disk.size) {
    const reason = `--offset ${offset} leaves nothing of its ${disk.size} bytes`;
    throw new VdmountError('EINVAL', reason, { image: layers[0]!.label });
  }
  const length = Math.min(disk.size - offset, sizeLimit || Infinity);
  return length === disk.size ? disk : slice(disk, offset, length);
}

function factsOf(layers: OpenLayer[], index: number): Facts {
  const { format, label, facts = [], evidence } = layers[0]!;
  const size = layers.reduce((sum, layer) => sum + layer.disk.size, 0);
  const more = layers.length > 1 ? ` and ${layers.length - 1} more` : '';
  const hashes = Object.entries(evidence?.hashes ?? {});
  const unread = evidence?.acquisitionErrors.length;
  return [
    [`Input ${index + 1}`, `${label}${more} (${format}, ${size} bytes)`],
    ...facts,
    ...hashes.map(([name, digest]) => [`${name.toUpperCase()} of input ${index + 1}`, digest]),
    ...(unread ? [['Ranges not acquired', String(unread)]] : []),
  ] as Facts;
}

/** `disk` as a layer that is made of these inputs, each of which may be several files end to end. */
export function stackOf(inputs: OpenLayer[][], disk: Disk, facts: Facts = []): OpenLayer {
  const layers = inputs.flat();
  const { name, label, location, sectorSize } = layers[0]!;
  return {
    ...{ format: 'stack', name, label, location, disk },
    inputs: layers,
    file: disk,
    sectorSize: layers.every((layer) => layer.sectorSize === sectorSize) ? sectorSize : undefined,
    facts: [...inputs.flatMap(factsOf), ...facts],
    ids: { hashes: layers.map(({ evidence }) => Object.values(evidence?.hashes ?? {}).join()).join(' ') },
    // The inputs' hashes are among the facts: none of them is a hash of this disk.
    evidence: layers.some(({ evidence }) => evidence) ? { hashes: {}, acquisitionErrors: [] } : undefined,
    qemuIncompatible: true,
  };
}

/** The disk is writable if `open` gives writable ones, except under `unallocated`. A stack with a `volume` is for volume.ts. */
export async function openInputs(session: Session, stack: InputStack, open: Open): Promise<OpenLayer> {
  const { morph = 'combine', morphOptions = {}, offset, sizeLimit } = stack;
  if (!Object.hasOwn(MORPHS, morph)) throw misuse(`unknown morph ${printable(morph)}`);
  if (![offset ?? 0, sizeLimit ?? 0].every((value) => Number.isSafeInteger(value) && value >= 0)) {
    throw misuse('the offset and the size limit must be numbers of bytes');
  }
  const inputs: OpenLayer[][] = [];
  for (const input of stack.inputs) inputs.push(await openInput(session, input, open));
  const layers = inputs.flat();
  const [first] = layers;
  if (!first) throw misuse('there is no input');
  if (layers.length === 1 && morph === 'combine' && !offset && !sizeLimit) return first;

  const disks = inputs.map((input) => cut(input, stack));
  const { disk, facts = [] } = await MORPHS[morph](disks, morphOptions, first.label);
  if (disk !== first.disk) session.own(disk);
  const settings = Object.entries({ Offset: offset, 'Size limit': sizeLimit, Morph: morph });
  const given = settings.flatMap(([key, value]) => (value ? [[key, String(value)]] : [])) as Facts;
  return stackOf(inputs, disk, [...given, ...facts]);
}
