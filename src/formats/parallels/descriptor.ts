// DiskDescriptor.xml: the disk is cut into storages, and each storage has an image for each snapshot.
import { damaged, misuse, unsupported } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { SECTOR } from '../../base/units.js';
import { NULL_GUID } from '../../base/guid.js';
import { childNamed, childrenNamed, numberIn, type XmlElement } from '../../codecs/xml.js';
import { TOP_GUID } from './layout.js';

const MAX_CHAIN = 1000;
const MOST_SHOWN = 20;

export interface ImageEntry {
  guid: string;
  type: string;
  path: string;
}

/** In bytes. */
export interface Storage {
  start: number;
  end: number;
  images: ImageEntry[];
}

export interface Descriptor {
  size: number;
  sectorSize?: number;
  /** In order, covering the disk. */
  storages: Storage[];
  /** The parent of each snapshot. The current state is one of them. */
  parents: Map<string, string>;
  top: string;
}

const textOf = (parent: XmlElement | undefined, name: string): string => childNamed(parent, name)?.text ?? '';
const plainGuid = (text: string): string => text.replace(/[{}]/g, '').toLowerCase();

function storageOf(element: XmlElement): Storage {
  return {
    start: numberIn(childNamed(element, 'Start'), "a storage's start", SECTOR),
    end: numberIn(childNamed(element, 'End'), "a storage's end", SECTOR),
    images: childrenNamed(element, 'Image').map((image) => ({
      guid: plainGuid(textOf(image, 'GUID')),
      type: textOf(image, 'Type'),
      path: textOf(image, 'File'),
    })),
  };
}

export function storagesOf(root: XmlElement): Storage[] {
  const storages = childrenNamed(childNamed(root, 'StorageData'), 'Storage').map(storageOf);
  return storages.sort((one, other) => one.start - other.start);
}

export function isEncrypted(root: XmlElement): boolean {
  const engine = textOf(childNamed(childNamed(root, 'Disk_Parameters'), 'Encryption'), 'Engine');
  return !['', NULL_GUID].includes(plainGuid(engine));
}

export function descriptorOf(root: XmlElement): Descriptor {
  if (root.name !== 'Parallels_disk_image') throw damaged('this is not the descriptor of a Parallels disk');
  if (isEncrypted(root))
    throw unsupported('this is an encrypted Parallels disk: decrypt it first, with prlctl decrypt');
  const parameters = childNamed(root, 'Disk_Parameters');
  if (!['', '0'].includes(textOf(parameters, 'Padding')))
    throw unsupported('Parallels disks with padding are not supported: name its .hds to see that as it is');
  const size = numberIn(childNamed(parameters, 'Disk_size'), 'the size of the disk', SECTOR);
  const storages = storagesOf(root);
  const adjoin = storages.every(
    ({ start, end }, index) => start === (storages[index - 1]?.end ?? 0) && end > start,
  );
  if (!adjoin || (storages.at(-1)?.end ?? -1) < size)
    throw damaged('its storages overlap, or do not cover the disk');

  const snapshots = childNamed(root, 'Snapshots');
  const parents = new Map<string, string>();
  for (const shot of childrenNamed(snapshots, 'Shot')) {
    const guid = plainGuid(textOf(shot, 'GUID'));
    if (parents.has(guid)) throw damaged(`it lists the snapshot {${printable(guid)}} twice`);
    parents.set(guid, plainGuid(textOf(shot, 'ParentGUID')));
  }
  const only = storages.every(({ images }) => images.length === 1) ? storages[0]!.images[0]!.guid : undefined;
  if (only !== undefined && parents.size === 0) parents.set(only, NULL_GUID);
  const top =
    plainGuid(textOf(snapshots, 'TopGUID')) || (parents.has(TOP_GUID) ? TOP_GUID : (only ?? TOP_GUID));
  const sectorSize = Number(textOf(parameters, 'LogicSectorSize'));
  return {
    size,
    sectorSize: [512, 4096].includes(sectorSize) ? sectorSize : undefined,
    storages,
    parents,
    top,
  };
}

/** All but the current state. */
export function snapshotsOf({ parents, top }: Descriptor): string[] {
  return [...parents.keys()].filter((guid) => guid !== top);
}

/** The GUIDs from the wanted snapshot, or else the current state, down to the root. */
export function snapshotChain(descriptor: Descriptor, wanted?: string): string[] {
  const { parents, top } = descriptor;
  if (wanted !== undefined && !parents.has(plainGuid(wanted))) {
    const known = printable(snapshotsOf(descriptor).slice(0, MOST_SHOWN).join(', ')) || 'none';
    throw misuse(`the disk has no snapshot ${printable(wanted)}; it has ${known}`);
  }
  const chain: string[] = [];
  for (
    let guid = plainGuid(wanted ?? top);
    chain.length === 0 || guid !== NULL_GUID;
    guid = parents.get(guid)!
  ) {
    if (!parents.has(guid)) throw damaged(`it does not list the snapshot {${printable(guid)}}`);
    if (chain.includes(guid)) throw damaged('its snapshots form a loop');
    if (chain.push(guid) > MAX_CHAIN) throw unsupported(`its snapshots are more than ${MAX_CHAIN} deep`);
  }
  return chain;
}
