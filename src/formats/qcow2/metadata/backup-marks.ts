// What an image remembers, for each bitmap, of the backup that was made when the bitmap was last cleared.
//
// Another program may clear or disable a bitmap and leave its mark. The bits cannot show that, since a write and
// then a clear leave them as they were. So the header has a seal, which no such program leaves in its place: an
// empty filler before the bitmaps' extension. QEMU moves the extensions that it does not know behind its own
// whenever it opens an image with an enabled bitmap for writing, and older releases of vdmount drop fillers.
import { createHash } from 'node:crypto';
import type { BackupMark } from '../../format.js';
import { EXTENSION } from '../layout.js';
import { HeaderFullError } from './header-store.js';
import { withExtension, type Header } from './header.js';
import { stateOf, withState } from './state.js';

/** A bitmap's name may be too long for the header. */
function keyOf(bitmap: string): string {
  return createHash('sha256').update(bitmap).digest('base64url').slice(0, 8);
}

function indexOf({ extensions }: Header, wanted: number): number {
  return extensions.findIndex(({ type }) => type === wanted);
}

export function isSealed(header: Header): boolean {
  const seal = indexOf(header, EXTENSION.filler);
  return seal >= 0 && seal < indexOf(header, EXTENSION.bitmaps);
}

/** Only a header that has bitmaps can be sealed. */
export function withSeal(header: Header, sealed: boolean): Header {
  const bare = withExtension(header, EXTENSION.filler, undefined);
  if (!sealed) return bare;
  const seal = { type: EXTENSION.filler, data: Buffer.alloc(0) };
  return { ...bare, extensions: bare.extensions.toSpliced(indexOf(bare, EXTENSION.bitmaps), 0, seal) };
}

/** A broken seal counts against every mark, also once a backup by another bitmap has renewed it. */
function marksOf(header: Header): Record<string, BackupMark | undefined> {
  const marks = stateOf(header).backedUp ?? {};
  if (isSealed(header)) return marks;
  return Object.fromEntries(
    Object.entries(marks).map(([key, mark]) => [key, mark && { ...mark, sealed: undefined }]),
  );
}

export function backupMarkOf(header: Header, bitmap: string): BackupMark | undefined {
  return marksOf(header)[keyOf(bitmap)] ?? undefined;
}

/** Without `mark`, the image forgets the backup: the bitmap no longer holds all changes since then. */
export function withBackupMark(header: Header, bitmap: string, mark?: BackupMark): Header {
  if (!mark && !backupMarkOf(header, bitmap)) return header;
  const marked = withState(header, { backedUp: { ...marksOf(header), [keyOf(bitmap)]: mark } });
  return mark?.sealed ? withSeal(marked, true) : marked;
}

/** Calls `clear` with the mark, or without it if the header has no room. The next backup then compares instead. */
export function clearWithMarkIfRoom(
  mark: BackupMark,
  clear: (mark?: BackupMark) => Promise<void>,
): Promise<void> {
  return clear(mark).catch((error: unknown) => {
    if (error instanceof HeaderFullError) return clear();
    throw error;
  });
}
