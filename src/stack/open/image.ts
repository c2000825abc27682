import type { Disk } from '../../disk/disk.js';
import { VdmountError } from '../../disk/error.js';
import { summaryOf, type LayerSummary, type OpenLayer } from '../chain.js';
import { openLayer, namedTarget } from './layer.js';
import { Session, type OpenOptions } from '../session.js';

/** An image with its chain, as one disk. */
export interface OpenImage extends Disk {
  /** Top first. */
  readonly chain: LayerSummary[];
}

/** The layers trust their callers to stay within the disk, and some would answer with zeros. */
function checkRange({ disk, label }: OpenLayer, offset: number, length: number): void {
  const whole = [offset, length].every((value) => Number.isSafeInteger(value) && value >= 0);
  if (whole && offset + length <= disk.size) return;
  const reason = `${length} bytes at ${offset} do not lie within its ${disk.size} bytes`;
  throw new VdmountError('EINVAL', reason, { image: label });
}

/** Opens any image for reading. */
export function openImage(name: string, options: OpenOptions = {}): Promise<OpenImage> {
  const session = new Session(options);
  return session.guard(async () => {
    const top = await openLayer(session, namedTarget(session, name, options));
    return {
      size: top.disk.size,
      chain: summaryOf(top),
      async read(into, offset) {
        checkRange(top, offset, into.length);
        await top.disk.read(into, offset);
      },
      async *extents(offset, length) {
        checkRange(top, offset, length);
        yield* top.disk.extents(offset, length);
      },
      close: () => session.close(),
    };
  });
}
