// The tree as fuse-native wants it: by path, with callbacks that take -errno or a count first.
import { constants } from 'node:fs';
import { errnoOf } from '../../faults.js';
import type { Served } from '../transport.js';
import { asFile, linkTarget, refuse, setMtime, type Node } from '../tree.js';

type Callback = (result: number, value?: unknown) => void;
export type Operations = Record<string, (...args: never[]) => void>;

/** These answer with a count in place of the status. */
const COUNTING = ['read', 'write'];

export function operations({ tree, files, settings }: Served, isStopped: () => boolean): Operations {
  const find = (path: string): Node =>
    path
      .split('/')
      .filter(Boolean)
      .reduce<Node>((folder, name) => tree.lookup(folder, name), tree.root);
  const place = (path: string): [Node, string] => {
    const slash = path.lastIndexOf('/');
    return [find(path.slice(0, slash)), path.slice(slash + 1)];
  };

  const answers: Record<string, (...args: never[]) => unknown> = {
    getattr(path: string) {
      const attributes = tree.attributes(find(path));
      return { ...attributes, atime: attributes.mtime, ctime: attributes.mtime };
    },
    statfs() {
      const { unit, total, free, nodes, freeNodes, nameLength } = tree.space();
      const blocks = { bsize: unit, frsize: unit, blocks: total, bfree: free, bavail: free };
      return { ...blocks, files: nodes, ffree: freeNodes, favail: freeNodes, namemax: nameLength };
    },
    readdir: (path: string) => ['.', '..', ...tree.list(find(path)).map(({ name }) => name)],
    readlink: (path: string) => linkTarget(find(path)),
    open: (path: string, flags: number) => files.open(find(path), flags, settings.directIo).id,
    create: (path: string) => files.open(tree.create(...place(path), 'file'), constants.O_RDWR, false).id,
    release: (_: string, id: number) => files.release(files.handle(id)),
    async read(_: string, id: number, into: Buffer, length: number, offset: number) {
      const file = files.forReading(id, offset, length);
      const count = files.readable(file, offset, length);
      await files.read(file, into.subarray(0, count), offset);
      return count;
    },
    write(_: string, id: number, data: Buffer, _length: number, offset: number) {
      const handle = files.handle(id);
      return files.write(handle, data, offset, handle.flags);
    },
    fsync: (_: string, _dataOnly: number, id: number) => files.sync(files.handle(id).file),
    truncate: (path: string, size: number) => files.truncate(asFile(find(path)), size),
    utimens: (path: string, _atime: number, mtime: number) => setMtime(find(path), mtime),
    chmod: (path: string) => tree.changeAccess(find(path)),
    chown: (path: string) => tree.changeAccess(find(path)),
    mkdir: (path: string) => void tree.create(...place(path), 'folder'),
    unlink: (path: string) => tree.remove(...place(path)),
    rmdir: (path: string) => tree.remove(...place(path)),
    rename: (from: string, to: string) => files.rename(...place(from), ...place(to)),
  };

  function withCallback(name: string): Operations[string] {
    const answer = async (args: never[]): Promise<unknown> =>
      isStopped() ? refuse('ENOTCONN') : answers[name]!(...args);
    const counts = COUNTING.includes(name);
    return (...args) => {
      const callback: Callback = args.pop()!;
      answer(args).then(
        (value) => (counts ? callback(value as number) : callback(0, value)),
        (error) => callback(errnoOf(error)),
      );
    };
  }

  return Object.fromEntries(Object.keys(answers).map((name) => [name, withCallback(name)]));
}
