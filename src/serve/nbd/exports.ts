// Named disks as the exports of an NBD server.
import { isWritable, type Disk } from '../../disk/disk.js';
import type { TreeEntry } from '../../exports/tree.js';
import { ALLOCATION_CONTEXT, BITMAP_CONTEXT, STATE_HOLE, STATE_ZERO } from '../../sources/nbd/layout.js';
import type { Export, MetaContext } from '../../sources/nbd/server/export.js';

/** What is known of a named disk beyond its bytes. */
export interface Traits extends Pick<Export, 'zeroesQuickly'> {
  /** Its dirty bitmaps as they are now, by name. */
  bitmaps?(): Promise<Map<string, MetaContext>>;
}

function allocationOf(disk: Disk): MetaContext {
  return async function* (offset, length) {
    for await (const extent of disk.extents(offset, length))
      yield { length: extent.length, state: extent.kind === 'data' ? 0 : STATE_HOLE | STATE_ZERO };
  };
}

function disksIn(entries: TreeEntry[], folder = ''): { name: string; disk: Disk }[] {
  return entries.flatMap((entry) => {
    if ('entries' in entry) return disksIn(entry.entries, `${folder}${entry.name}/`);
    return 'disk' in entry && !entry.isText ? { name: folder + entry.name, disk: entry.disk } : [];
  });
}

/** Each is named by its path in a mount. */
export function exportsOf(
  { entries, readOnly }: { entries: TreeEntry[]; readOnly: boolean },
  traitsOf: (name: string) => Traits,
): Export[] {
  return disksIn(entries).map(({ name, disk }) => {
    const { zeroesQuickly, bitmaps } = traitsOf(name);
    async function contexts(): Promise<Map<string, MetaContext>> {
      const all = new Map([[ALLOCATION_CONTEXT, allocationOf(disk)]]);
      for (const [bitmap, context] of (await bitmaps?.()) ?? []) all.set(BITMAP_CONTEXT + bitmap, context);
      return all;
    }
    return {
      name,
      disk,
      writable: !readOnly && isWritable(disk) ? disk : undefined,
      zeroesQuickly,
      contexts,
    };
  });
}
