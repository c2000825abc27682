// The volumes that were found in a case's disks, and their names.
import { printable } from '../base/text.js';
import type { Contents } from './partitions/contents.js';
import type { Member, Volume } from './system.js';

/** Leaves room for a number within the 255 bytes of a file name. */
const LONGEST_FILE_NAME = 240;

/** One of the case's disks, or a volume. */
export interface VolumeNode {
  /** Unique in its tree, and safe to print. */
  name: string;
  /** The same as a unique file name. */
  fileName: string;
  /** The nodes that hold its data. A disk of the case has none. */
  parents: VolumeNode[];
  /** How many volumes lie between it and the farthest of its disks, itself included. */
  depth: number;
  /** Its system's name in the table, and what that says of it. A disk of the case has neither. */
  system?: string;
  volume?: Volume;
  /** Missing if it cannot be opened. */
  member?: Member;
  contents?: Contents;
  /** Whether any of its bytes are stored encrypted, at any depth. */
  isDecrypted: boolean;
}

/** As the device mapper does it, `my-vg/root` becomes `my--vg-root`. */
function fileNameOf(name: string): string {
  const flat = name.includes('/') ? name.replaceAll('-', '--').replaceAll('/', '-') : name;
  return Buffer.from(flat.replace(/^\.{0,2}$/, '_$&')).toString('utf8', 0, LONGEST_FILE_NAME);
}

/** The name of a node, if no other wants it. */
export function plainNameOf({ volume, member, parents }: Omit<VolumeNode, 'name' | 'fileName'>): string {
  const own = printable((volume ?? member!).name);
  return volume?.isRelative ? `${parents[0]!.name}.${own}` : own;
}

/** Where volumes share a name, none keeps it, so that it cannot select the wrong one. Parents come first in `nodes`. */
export function nameNodes(nodes: VolumeNode[]): void {
  const ownNames = nodes.map(({ volume, member }) => !volume?.isRelative && (volume ?? member!).name);
  const [names, fileNames] = [new Set<string>(), new Set<string>()];
  function unique(name: string, taken: Set<string>): string {
    let free = name;
    for (let number = 2; taken.has(free); number++) free = `${name}~${number}`;
    taken.add(free);
    return free;
  }
  nodes.forEach((node, index) => {
    const own = ownNames[index]!;
    const isShared = own && ownNames.indexOf(own) !== ownNames.lastIndexOf(own);
    const [first] = node.parents.map(({ name }) => name).sort();
    node.name = unique(plainNameOf(node) + (isShared && first ? `@${first}` : ''), names);
    node.fileName = unique(fileNameOf(node.name), fileNames);
  });
}

/** What fstab and crypttab put before a volume's name, UUID or label. */
const DEVICE_PREFIX = /^(\/dev\/(mapper\/|disk\/by-(uuid|label)\/)?|(UUID|LABEL)=)/;

/** The volumes that `name` may mean: by the tree's name, else by their system's, else by an alias or a label. */
export function nodesCalled(nodes: VolumeNode[], name: string): VolumeNode[] {
  const volumes = nodes.filter(({ volume }) => volume);
  const tests: ((node: VolumeNode) => boolean | undefined)[] = [
    (node) => node.name === name || node.fileName === name,
    // `p1` is a disk's own partition, before one of a table within a volume.
    ({ volume, depth }) => volume!.isRelative && depth === 1 && volume!.name === name,
    ({ volume }) => volume!.name === name || fileNameOf(volume!.name) === name,
    ({ volume }) => volume!.aliases?.includes(name),
    ({ contents }) => contents?.volume?.label === name,
    ({ volume }) => volume!.aliases?.some((alias) => alias.toLowerCase() === name.toLowerCase()),
  ];
  const found = tests.map((test) => volumes.filter(test)).find((matches) => matches.length > 0);
  return found ?? (DEVICE_PREFIX.test(name) ? nodesCalled(nodes, name.replace(DEVICE_PREFIX, '')) : []);
}
