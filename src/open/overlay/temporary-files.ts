// The files of a session's temporary overlays. A set may have thousands of floppies, so those share one descriptor.
import { VdmountError } from '../../base/error.js';
import { onceEach } from '../../base/memo.js';
import { MiB } from '../../base/units.js';
import { allData, type ResizableDisk } from '../../disk/disk.js';
import { readPadded } from '../../disk/io.js';
import { BareFile, underNewKey } from '../../sources/file/nameless.js';
import { watchOverlay } from '../../sources/health/overlays.js';
import { LARGEST_FLOPPY } from '../medium.js';
import type { Session } from '../session.js';

/** How many get a file of their own, whatever their size. */
const MOST_APART = 64;
/** Far more than a floppy's overlay can fill. The rest stays a hole. */
const SHARE = 256 * MiB;

interface SessionFiles {
  count: number;
  shared?: Promise<BareFile>;
  shares: number;
}

const filesOf = onceEach<Session, SessionFiles>(() => ({ count: 0, shares: 0 }));

/** The part of `file` from `start` on, as a file of its own. */
function shareOf(file: BareFile, start: number): ResizableDisk {
  function grow(size: number): void {
    if (size > SHARE) throw new VdmountError('EFBIG', 'the temporary overlay is too large');
    share.size = Math.max(share.size, size);
  }
  const share: ResizableDisk & { size: number } = {
    size: 0,
    read: (into, offset) => readPadded(file, into, start + offset),
    extents: allData,
    async write(data, offset) {
      grow(offset + data.length);
      await file.write(data, start + offset);
    },
    zero: (offset, length) => file.zero(start + offset, Math.min(length, SHARE - offset)),
    async resize(size) {
      if (size >= share.size) return grow(size);
      await file.zero(start + size, share.size - size);
      share.size = size;
    },
    flush: () => file.flush(),
    close: async () => {},
  };
  return share;
}

/** An empty file in `folder` for the overlay of a disk of `size` bytes. The session closes it. */
export async function temporaryOverlayFile(
  session: Session,
  folder: string,
  label: string,
  size: number,
): Promise<ResizableDisk> {
  async function create(): Promise<BareFile> {
    const file = session.own(await BareFile.create(folder));
    watchOverlay(session, label, file, folder);
    return file;
  }
  const files = filesOf(session);
  if (++files.count <= MOST_APART || size > LARGEST_FLOPPY) return underNewKey(await create());
  return underNewKey(shareOf(await (files.shared ??= create()), SHARE * files.shares++));
}
