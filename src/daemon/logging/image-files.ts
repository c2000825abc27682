// A slip of the hand must not append a log or an audit trail to evidence.
import { closeSync, openSync, readSync, statSync, type BigIntStats } from 'node:fs';
import { KiB } from '../../base/units.js';
import type { ServeRequest } from '../request/options.js';

const SNIFFED_BYTES = 64 * KiB;

/** The name of an image need not be a path at all. */
function statOf(name: string): BigIntStats | undefined {
  try {
    return statSync(name, { bigint: true });
  } catch {
    return undefined;
  }
}

/** Whether `path` is a file that the request names, or one of those `opened` for it. */
export function isImageOf(path: string, { image, options }: ServeRequest, opened: string[] = []): boolean {
  if (path === options.overlay) return true;
  const own = statOf(path);
  const named = typeof image === 'string' ? [image] : image.inputs.flatMap(({ files }) => files);
  const others = [...named, options.overlay ?? '', ...opened].map(statOf);
  return own !== undefined && others.some((other) => other?.dev === own.dev && other.ino === own.ino);
}

/** Whether `path` may be a segment, an extent or a parent of some image: a disk, a binary file or a descriptor. */
export function looksLikeImage(path: string): boolean {
  const stats = statOf(path);
  if (!stats?.isFile()) return stats?.isBlockDevice() ?? false;
  let fd: number;
  try {
    fd = openSync(path, 'r');
  } catch {
    // A log may be open to appending only.
    return false;
  }
  try {
    const start = Buffer.alloc(SNIFFED_BYTES);
    const text = start.toString('latin1', 0, readSync(fd, start));
    return text.includes('\0') || text.startsWith('# Disk DescriptorFile');
  } finally {
    closeSync(fd);
  }
}
