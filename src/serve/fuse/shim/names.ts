// Answers to the requests about names and attributes.
import { constants } from 'node:fs';
import { Field, nativeFuse, Op, UNCHANGED } from '../../../native/fuse.js';
import type { Served } from '../transport.js';
import { asFile, linkTarget, refuse, setMtime, type Node } from '../tree.js';

/** The kernel sees to this flag itself. */
const RENAME_NOREPLACE = 1;

/** Bytes, or nothing beyond what was put in the fields. */
type Answer = Buffer | void;
/** A promise may resolve to a function that fills the fields, since other requests use them meanwhile. */
export type Handler = (name: string, newName: string) => Answer | Promise<(() => void) | void>;

export function nameHandlers(
  { tree, files }: Served,
  fields: Float64Array,
  open: (node: Node) => void,
): Partial<Record<Op, Handler>> {
  const target = (): Node => tree.node(fields[Field.Target]!);

  function describe(node: Node): void {
    const { ino, mode, nlink, uid, gid, size, blocks, mtime } = tree.attributes(node);
    fields.set([ino, mode, nlink, uid, gid, size, blocks, mtime], Field.Ino);
  }

  /** The kernel asks for the dots, of a file too, only to find what a file handle stands for. */
  function lookup(node: Node, name: string): Node {
    if (name === '.') return node;
    return name === '..' ? (node.parent ?? node) : tree.lookup(node, name);
  }

  function list(folder: Node, after: number, room: number): Buffer {
    // An entry's place is its inode number plus one, which leaves 1 and 2 for the dots.
    const entries = [
      { name: '.', ino: folder.ino, mode: constants.S_IFDIR, place: 1 },
      { name: '..', ino: (folder.parent ?? folder).ino, mode: constants.S_IFDIR, place: 2 },
      ...tree
        .list(folder)
        .map((node) => ({ ...tree.attributes(node), name: node.name, place: node.ino + 1 })),
    ];
    const bytes = Buffer.alloc(room);
    let used = 0;
    for (const { name, ino, mode, place } of entries.filter(({ place }) => place > after)) {
      const needed = nativeFuse.fuseAddEntry(bytes.subarray(used), name, ino, mode, place);
      if (used + needed > room) break;
      used += needed;
    }
    return bytes.subarray(0, used);
  }

  return {
    [Op.Lookup]: (name) => describe(lookup(target(), name)),
    [Op.Getattr]: () => describe(target()),
    [Op.Setattr]: async () => {
      const [node, size, mtime] = [target(), fields[Field.Length]!, fields[Field.Offset]!];
      if (fields[Field.Flags]) tree.changeAccess(node);
      if (size !== UNCHANGED) await files.truncate(asFile(node), size);
      if (mtime !== UNCHANGED) setMtime(node, mtime);
      return () => describe(node);
    },
    [Op.Readlink]: () => Buffer.from(linkTarget(target())),
    [Op.Readdir]: () => list(target(), fields[Field.Offset]!, fields[Field.Length]!),
    [Op.Statfs]: () => {
      const { unit, total, free, nodes, freeNodes, nameLength } = tree.space();
      fields.set([unit, total, free, nodes, freeNodes, nameLength], Field.Unit);
    },
    [Op.Open]: () => open(target()),
    [Op.Create]: (name) => {
      const node = tree.create(target(), name, 'file');
      describe(node);
      open(node);
    },
    [Op.Mkdir]: (name) => describe(tree.create(target(), name, 'folder')),
    [Op.Unlink]: (name) => tree.remove(target(), name),
    [Op.Rmdir]: (name) => tree.remove(target(), name),
    [Op.Rename]: async (name, newName) => {
      if (fields[Field.Flags]! & ~RENAME_NOREPLACE) refuse('EINVAL');
      await files.rename(target(), name, tree.node(fields[Field.Extra]!), newName);
    },
  };
}
