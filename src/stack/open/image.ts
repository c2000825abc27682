import { existsSync } from 'node:fs';
import type { Disk } from '../../disk/disk.js';
import { VdmountError } from '../../disk/error.js';
import { checkApiOptions, HOOKS, type NegatedOptions } from '../../options/api.js';
import type { WriteOptions } from '../../options/mount.js';
import { OPEN_IMAGE_OPTIONS } from '../../options/table.js';
import type { CacheFileOptions, InputOptions } from '../../options/xmount.js';
import { summaryOf, type LayerSummary, type OpenLayer } from '../chain.js';
import { openLayer, namedTarget } from './layer.js';
import { expectCachedBaseOf } from '../overlay/cached-base.js';
import { Session, type OpenOptions } from '../session.js';
import { imageOf, writeOptionsOf } from './xmount.js';

export interface OpenImageOptions
  extends
    OpenOptions,
    NegatedOptions,
    InputOptions,
    Pick<WriteOptions, 'overlay'>,
    Pick<CacheFileOptions, 'cache' | 'rocache'> {}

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

/** The disk that a mount with these options would show at first. */
async function openTop(session: Session, name: string, options: OpenImageOptions): Promise<OpenLayer> {
  const image = imageOf([{ type: options.in, files: [name] }], options);
  const stack = typeof image === 'string' ? undefined : image;
  const open = (file: string, format?: string): Promise<OpenLayer> =>
    openLayer(session, namedTarget(session, file, { ...options, format }));
  const { overlay = options.overlay, overlayUse } = writeOptionsOf(options);
  await expectCachedBaseOf(session, overlay);
  const base = stack
    ? await (await import('./inputs.js')).openInputs(session, stack, open)
    : await open(name, options.format);
  if (overlay === undefined || (overlayUse !== 'read' && !existsSync(overlay))) return base;
  const { openOverlay } = await import('../overlay/index.js');
  return (await openOverlay(session, { path: overlay, base, stack, view: 'raw', use: 'read' })).layer;
}

/** Opens any image for reading. */
export async function openImage(name: string, given: OpenImageOptions = {}): Promise<OpenImage> {
  const options = checkApiOptions('openImage', { ...OPEN_IMAGE_OPTIONS, ...HOOKS }, given);
  const session = new Session(options);
  return session.guard(async () => {
    const top = await openTop(session, name, options);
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
