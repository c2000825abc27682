// The names and attributes in a mount. The given entries are fixed; consumers may add scratch ones.
import { constants } from 'node:fs';
import { isWritable, type Disk } from '../../disk/disk.js';
import { misuse } from '../../base/error.js';
import { printable } from '../../base/text.js';
import type { TreeEntry } from '../../exports/tree.js';
import { KiB, MiB, SECTOR, TiB } from '../../base/units.js';
import { Refusal } from '../faults.js';
import { FloppyFile } from './floppy-file.js';
import type { Owner } from './options.js';
import { scratchDisk } from './scratch-disk.js';

const MAX_SCRATCH_NODES = 256;
const MAX_SCRATCH_BYTES = 4 * MiB;
const MAX_NAME_BYTES = 255;
const SPACE_UNIT = 4 * KiB;
/** fuse-native counts blocks in 32 bits, and there are as many free as used. */
const MAX_SPACE_UNITS = 2 ** 31 - 1;

interface Common {
  /** Never used twice, so the kernel's memory of a removed node cannot reach a new one. */
  readonly ino: number;
  scratch: boolean;
  name: string;
  /** Absent for the root, and once removed. */
  parent?: Folder;
  mtime: number;
  /** Stands in for `mtime`, unless a consumer has set that since the content last changed. */
  modified?: () => number;
  /** What `modified` was when a consumer set the time. */
  touchedAt?: number;
}

export type Folder = Common & { kind: 'folder'; children: Map<string, Node> };
export type File = Common & { kind: 'file'; disk: Disk; opens: number };
export type Node = Folder | File | (Common & { kind: 'link'; target: string });

export type Attributes = Record<
  'ino' | 'mode' | 'nlink' | 'uid' | 'gid' | 'size' | 'blocks' | 'mtime',
  number
>;
export type Space = Record<'unit' | 'total' | 'free' | 'nodes' | 'freeNodes' | 'nameLength', number>;

export class Tree {
  readonly root: Folder;
  readonly #nodes = new Map<number, Node>();
  readonly #room = { bytes: MAX_SCRATCH_BYTES, nodes: MAX_SCRATCH_NODES };
  #lastIno = 0;

  constructor(
    entries: TreeEntry[],
    private readonly rules: { owner: Owner; readOnly: boolean; scratch: boolean },
  ) {
    this.root = this.#add({ ...this.#common('', false), kind: 'folder', children: new Map() });
    this.#addGiven(entries, this.root);
  }

  node(ino: number): Node {
    return this.#nodes.get(ino) ?? refuse('ENOENT');
  }

  lookup(folder: Node, name: string): Node {
    return this.find(folder, name) ?? refuse('ENOENT');
  }

  find(folder: Node, name: string): Node | undefined {
    return asFolder(folder).children.get(name);
  }

  /** In order of inode number, which therefore serves as a place to go on from. */
  list(folder: Node): Node[] {
    return [...asFolder(folder).children.values()].sort((a, b) => a.ino - b.ino);
  }

  attributes(node: Node): Attributes {
    const { ino, touchedAt } = node;
    const modified = node.modified?.();
    const mtime = modified === undefined || modified === touchedAt ? node.mtime : modified;
    const { uid, gid } = this.rules.owner;
    const size =
      node.kind === 'file' ? node.disk.size : node.kind === 'link' ? Buffer.byteLength(node.target) : 0;
    // cp and tar look for holes only in a file with fewer blocks than its size needs, and take a file
    // with none for one big hole.
    const blocks = size && Math.max(1, Math.floor(size / SECTOR) - 1);
    const nlink = node.parent || node === this.root ? 1 : 0;
    return { ino, mode: this.#mode(node), nlink, uid, gid, size, blocks, mtime };
  }

  /** Hypervisors refuse a disk on a volume that looks full, and we cannot see where writes end up. */
  space(): Space {
    const bytes = this.list(this.root).reduce((sum, node) => sum + this.attributes(node).size, 0);
    const units = (size: number): number => Math.min(MAX_SPACE_UNITS, Math.ceil(size / SPACE_UNIT));
    const free = units(Math.max(bytes, TiB));
    const freeNodes = this.#room.nodes;
    const nodes = this.#nodes.size + freeNodes;
    return {
      unit: SPACE_UNIT,
      total: units(bytes) + free,
      free,
      nodes,
      freeNodes,
      nameLength: MAX_NAME_BYTES,
    };
  }

  create(parent: Node, name: string, kind: 'file' | 'folder'): Node {
    const folder = this.#destination(parent, name);
    if (folder.children.has(name)) refuse('EEXIST');
    if (this.#room.nodes === 0) refuse('ENOSPC');
    this.#room.nodes--;
    const common = this.#common(name, true);
    return kind === 'file'
      ? this.#add({ ...common, kind, disk: scratchDisk(this.#room), opens: 0 }, folder)
      : this.#add({ ...common, kind, children: new Map() }, folder);
  }

  /** The kernel has checked that unlink names no folder, and rmdir nothing else. */
  remove(folder: Node, name: string): void {
    const node = this.lookup(folder, name);
    if (!node.scratch) refuse('EPERM');
    if (node.kind === 'folder' && node.children.size > 0) refuse('ENOTEMPTY');
    unlink(node);
    this.collect(node);
  }

  /** The kernel has checked that the kinds agree, and that no folder moves into itself. */
  rename(from: Node, name: string, to: Node, newName: string): void {
    const node = this.lookup(from, name);
    if (!node.scratch) refuse('EPERM');
    const folder = this.#destination(to, newName);
    const replaced = folder.children.get(newName);
    if (replaced && replaced !== node) this.remove(folder, newName);
    unlink(node);
    node.name = newName;
    link(node, folder);
  }

  /**
   * Puts a scratch file in the place of a given one, whose disk it shows from now on. After a rename
   * the kernel knows the name by the inode that moved, so that one has to live on.
   */
  succeed(given: File, heir: File): void {
    const folder = given.parent!;
    unlink(given);
    unlink(heir);
    void heir.disk.close();
    this.#room.nodes++;
    Object.assign(heir, { name: given.name, disk: given.disk, modified: given.modified, scratch: false });
    link(heir, folder);
    this.collect(given);
  }

  /** Owner and mode are the mount's. Lock makers set them on their own files, and must not fail. */
  changeAccess(node: Node): void {
    if (!node.scratch) refuse('EPERM');
  }

  /** Frees a node that has neither a name nor an open handle. */
  collect(node: Node): void {
    if (node.parent || (node.kind === 'file' && node.opens > 0) || !this.#nodes.delete(node.ino)) return;
    if (!node.scratch) return;
    this.#room.nodes++;
    if (node.kind === 'file') void node.disk.close();
  }

  #addGiven(entries: TreeEntry[], folder: Folder): void {
    for (const entry of entries) {
      const { name } = entry;
      if (/^\.{0,2}$|[/\0]/.test(name) || Buffer.byteLength(name) > MAX_NAME_BYTES) {
        throw misuse(`"${printable(name)}" cannot be a file's name`);
      }
      if (folder.children.has(name)) throw misuse(`two files would be named "${printable(name)}"`);
      const common = this.#common(name, false);
      if ('disk' in entry) {
        const disk = entry.isFloppy && isWritable(entry.disk) ? new FloppyFile(entry.disk) : entry.disk;
        this.#add({ ...common, kind: 'file', disk, modified: entry.modified, opens: 0 }, folder);
      } else if ('target' in entry) this.#add({ ...common, kind: 'link', target: entry.target }, folder);
      else
        this.#addGiven(entry.entries, this.#add({ ...common, kind: 'folder', children: new Map() }, folder));
    }
  }

  #mode(node: Node): number {
    if (node.kind === 'link') return constants.S_IFLNK | 0o777;
    const { owner, readOnly, scratch } = this.rules;
    const writable = !readOnly && (node.kind === 'file' ? isWritable(node.disk) : scratch);
    const mode = node.kind === 'file' ? constants.S_IFREG | 0o444 : constants.S_IFDIR | 0o555;
    return (mode | (writable ? 0o222 : 0)) & ~owner.umask;
  }

  #destination(parent: Node, name: string): Folder {
    if (!this.rules.scratch) refuse('EACCES');
    // Bytes that are no UTF-8 arrive as the replacement character, so two such names could be confused.
    if (name.includes('\ufffd')) refuse('EILSEQ');
    if (Buffer.byteLength(name) > MAX_NAME_BYTES) refuse('ENAMETOOLONG');
    return asFolder(parent);
  }

  #common(name: string, scratch: boolean): Common {
    return { ino: ++this.#lastIno, name, scratch, mtime: Date.now() };
  }

  #add<N extends Node>(node: N, folder?: Folder): N {
    this.#nodes.set(node.ino, node);
    if (folder) link(node, folder);
    return node;
  }
}

export function refuse(code: Refusal['code']): never {
  throw new Refusal(code);
}

/** From the root of the mount. */
export function pathOf({ name, parent }: Node): string {
  return parent?.parent ? `${pathOf(parent)}/${name}` : name;
}

export function asFile(node: Node): File {
  return node.kind === 'file' ? node : refuse('EISDIR');
}

export function linkTarget(node: Node): string {
  return node.kind === 'link' ? node.target : refuse('EINVAL');
}

/** Like other file systems, clamps a time to what it can hold. */
export function setMtime(node: Node, mtime: number): void {
  node.mtime = Math.min(Math.max(0, mtime), Number.MAX_SAFE_INTEGER);
  node.touchedAt = node.modified?.();
}

function asFolder(node: Node): Folder {
  return node.kind === 'folder' ? node : refuse('ENOTDIR');
}

function link(node: Node, folder: Folder): void {
  folder.children.set(node.name, node);
  folder.mtime = Date.now();
  node.parent = folder;
}

function unlink(node: Node): void {
  node.parent!.children.delete(node.name);
  node.parent!.mtime = Date.now();
  node.parent = undefined;
}
