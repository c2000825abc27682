import { existsSync } from 'node:fs';
import type { Disk } from '../disk/disk.js';
import { VdmountError } from '../base/error.js';
import { checkApiOptions, HOOKS } from '../options/api.js';
import type { WriteOptions } from '../options/mount.js';
import { OPEN_IMAGE_OPTIONS } from '../options/table.js';
import type { CacheFileOptions, InputOptions } from '../options/xmount.js';
import { summaryOf, type LayerSummary, type OpenLayer } from '../open/chain.js';
import { openDisks } from '../exports/index.js';
import type { DiskRequest } from '../exports/request.js';
import { Session, type OpenOptions } from '../open/session.js';
import { showingOf } from '../open/shown.js';
import { imageOf, writeOptionsOf } from '../open/xmount.js';

export interface OpenImageOptions
  extends
    OpenOptions,
    InputOptions,
    Pick<WriteOptions, 'overlay'>,
    Pick<CacheFileOptions, 'cache' | 'rocache'> {}

/** An image with its chain, as one disk. */
export interface OpenImage extends Disk {
  /** Top first. */
  readonly chain: LayerSummary[];
  /** Why the disk is not known to be whole. Empty if it is. */
  incomplete(): Promise<string[]>;
}

/** The layers trust their callers to stay within the disk, and some would answer with zeros. */
function checkRange({ disk, label }: OpenLayer, offset: number, length: number): void {
  const whole = [offset, length].every((value) => Number.isSafeInteger(value) && value >= 0);
  if (whole && offset + length <= disk.size) return;
  const reason = `${length} bytes at ${offset} do not lie within its ${disk.size} bytes`;
  throw new VdmountError('EINVAL', reason, { image: label });
}

/** Asks for the disk that a mount with these options would show at first. That is the image, while there is no overlay. */
function requestFor(name: string, options: OpenImageOptions): DiskRequest {
  const { overlay = options.overlay, overlayUse } = writeOptionsOf(options);
  const shown = overlay !== undefined && (overlayUse === 'read' || existsSync(overlay));
  return {
    image: imageOf([{ type: options.in, files: [name] }], options),
    options: { ...options, overlay: shown ? overlay : undefined, overlayUse: 'read' },
  };
}

/** Opens any image for reading. */
export async function openImage(name: string, given: OpenImageOptions = {}): Promise<OpenImage> {
  const options = checkApiOptions('openImage', { ...OPEN_IMAGE_OPTIONS, ...HOOKS }, given);
  const session = new Session(options);
  return session.guard(async () => {
    const { top, requireKeysUsed } = await openDisks(session, requestFor(name, options));
    await requireKeysUsed();
    const { layer } = await showingOf(session, top);
    return {
      size: layer.disk.size,
      chain: summaryOf(top),
      async incomplete() {
        await (await import('../open/whole.js')).noteTruncation(session, layer);
        return [...session.incomplete];
      },
      async read(into, offset) {
        checkRange(layer, offset, into.length);
        await layer.disk.read(into, offset);
      },
      async *extents(offset, length) {
        checkRange(layer, offset, length);
        yield* layer.disk.extents(offset, length);
      },
      close: () => session.close(),
    };
  });
}
