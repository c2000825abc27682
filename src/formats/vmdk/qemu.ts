// QEMU reads a descriptor by searching for exact strings, and skips extents that it does not know.
import { KiB, SECTOR } from '../../base/units.js';
import type { Descriptor } from './descriptor.js';
import type { Link } from './parent.js';

/** How far QEMU looks for the CIDs and the parent. */
const SEARCHED_BYTES = 10 * KiB - 1;
const MOST_BYTES = KiB * KiB - 1;
const CREATE_TYPE = /createType="(monolithicFlat|vmfs|vmfsSparse|seSparse|twoGbMaxExtent(Sparse|Flat))"/;
const EXTENT = /^RW [1-9]\d* (FLAT "[^"]{1,511}" ?\d+|(VMFS|(VMFS|SE)?SPARSE) "[^"]{1,511}"$)/;

export interface LocatedDescriptor {
  descriptor: Descriptor;
  bytes: Buffer;
  /** Where `bytes` lie in the file. */
  at: number;
  /** Whether the file is its own, only extent. Then QEMU ignores the extent's line. */
  monolithic: boolean;
}

export function qemuUnderstands(
  { descriptor, bytes, at, monolithic }: LocatedDescriptor,
  link?: Link,
): boolean {
  const upToNul = (length: number): string => bytes.toString('utf8', 0, length).split('\0', 1)[0]!;
  const start = upToNul(SEARCHED_BYTES);
  const cids = ['CID', 'parentCID'].every((key) => /^=\s*[0-9a-f]/i.test(start.split(key)[1] ?? ''));
  const hint = start.split('parentFileNameHint')[1]?.split('"', 2).join('"');
  if (at > SECTOR || !cids || link?.uuid || hint !== (link && `="${link.hint}`)) return false;
  if (monolithic) return true;
  const text = upToNul(MOST_BYTES);
  // A line must be there byte for byte, or its file name was in another encoding.
  const lines = new Set(text.split('\n').map((line) => line.trim()));
  const asWritten = (line: string): string => descriptor.nameOf(line).bytes?.toString() ?? line;
  const isThere = (line: string): boolean => lines.has(line) && !line.includes('\ufffd');
  return (
    CREATE_TYPE.test(text) &&
    descriptor.extents.every(({ line }) => EXTENT.test(line) && isThere(asWritten(line)))
  );
}
