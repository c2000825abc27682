// The files of one image may have been compressed one by one, as `gzip *` does: disk.E01.gz, disk.E02.gz.
import type { Disk } from '../disk/disk.js';
import { hasCode } from '../base/error.js';
import type { Neighbours } from '../wrappers/opener.js';

/** `outer` as it looks from inside a file whose name has lost `suffix`. A sibling that lacks it comes first. */
export function compressedSiblings(
  outer: Neighbours,
  suffix: string,
  decompress: (file: Disk, path: string) => Promise<Disk>,
): Neighbours {
  const opened = new Map<string, Promise<Disk>>();

  async function compressed(path: string, absence: unknown): Promise<Disk> {
    const file = await outer.sibling(path).catch((error: unknown) => {
      throw hasCode(error, 'ENOENT') ? absence : error;
    });
    if (!opened.has(path)) opened.set(path, decompress(file, path));
    return opened.get(path)!;
  }

  return {
    sibling: (path) =>
      outer.sibling(path).catch((error: unknown) => {
        if (!hasCode(error, 'ENOENT')) throw error;
        return compressed(path + suffix, error);
      }),
    async list(folder) {
      const names = await outer.list(folder);
      return (
        names && [
          ...new Set(names.map((name) => (name.endsWith(suffix) ? name.slice(0, -suffix.length) : name))),
        ]
      );
    },
  };
}
