// What kind of drive a disk belongs in.
import { throwIfServerFailed } from '../base/error.js';
import { MiB } from '../base/units.js';
import type { Disk } from '../disk/disk.js';
import type { Layer } from '../formats/format.js';
import type { Floppy } from '../volumes/floppy.js';
import { schemeIn } from '../volumes/partitions/index.js';
import { HEAD_SIZE, readHead, volumeIn } from '../volumes/probe/index.js';
import { chainOf, type OpenLayer } from './chain.js';

export type MediumKind = 'floppy' | 'cd' | 'hard disk';

/** What a 2.88 MB floppy holds before it is formatted. */
export const LARGEST_FLOPPY = 4 * MiB;
const DISC_FORMATS = ['cue', 'nrg'];
const DISC_NAME = /\.(iso|cdr|toast)$/i;

/** The name of the image's own file, out of its wrappers. */
export function ownName({ inner, name }: Layer & Pick<OpenLayer, 'inner'>): string {
  return inner?.name ?? name;
}

/** `chain` is the images that make up `disk`, top first. A floppy whose start is damaged still has its size. */
export async function findFloppy(disk: Disk, chain: Layer[]): Promise<Floppy | undefined> {
  if (disk.size > LARGEST_FLOPPY || chain.some(({ sectorSize = 0 }) => sectorSize > 1024)) return undefined;
  const { floppyIn } = await import('../volumes/floppy.js');
  const head = await readHead(disk).catch(() => Buffer.alloc(HEAD_SIZE));
  return floppyIn(head, disk.size, chain.length > 0 ? ownName(chain.at(-1)!) : '');
}

async function isDisc(image: OpenLayer): Promise<boolean> {
  const base = chainOf(image).at(-1)!;
  if (DISC_FORMATS.includes(base.inner?.format ?? base.format) || DISC_NAME.test(ownName(base))) return true;
  const head = await readHead(image.disk).catch(throwIfServerFailed);
  // With a table, it may be a stick to which an ISO was copied. Hard disks have UDF too.
  return head !== undefined && volumeIn(head)?.type === 'iso9660' && !schemeIn(head, image.disk.size);
}

export async function kindOfMedium(image: OpenLayer): Promise<MediumKind> {
  if (await isDisc(image)) return 'cd';
  return (await findFloppy(image.disk, chainOf(image))) ? 'floppy' : 'hard disk';
}
