// The disk that a mount shows: the image, and on top of it whatever takes the writes.
import { misuse } from '../../disk/error.js';
import { chainOf, type OpenLayer } from '../../stack/chain.js';
import { bridgedNamed } from '../../stack/open/format-names.js';
import { openLayer, namedTarget } from '../../stack/open/layer.js';
import { expectCachedBaseOf } from '../../stack/overlay/cached-base.js';
import type { Opened } from '../../stack/overlay/index.js';
import type { Session } from '../../stack/session.js';
import type { MountRequest } from '../request/options.js';
import { acceptBase } from './identity.js';

export interface MountedDisk extends Opened {
  /** What the user named as the image, which gives the files their names. */
  image: OpenLayer;
}

export async function openMountedDisk(
  session: Session,
  { image: named, options }: MountRequest,
): Promise<MountedDisk> {
  const { writeback, overlay } = options;
  const stack = typeof named === 'string' ? undefined : named;
  if (options.writable && stack?.morph === 'unallocated')
    throw misuse('--morph unallocated cannot be written in place');
  const open = async (name: string, format?: string): Promise<OpenLayer> =>
    options.writable
      ? (await import('../../stack/open/writable.js')).openWritable(session, name, { ...options, format })
      : openLayer(session, namedTarget(session, name, { ...options, format }));
  if (options.overlayUse !== 'replace') await expectCachedBaseOf(session, overlay);
  const image =
    typeof named === 'string'
      ? await open(named, options.format)
      : await (await import('../../stack/open/inputs.js')).openInputs(session, named, open);
  if (options.writable && options.acceptBase)
    return { image, layer: image, confirm: () => acceptBase(image) };
  if (overlay === undefined && !options.ephemeral) return { image, layer: image };

  if (chainOf(image).some(({ format, inner }) => bridgedNamed(inner?.format ?? format)?.encrypted)) {
    session.log.warn(
      {},
      `${image.label} is encrypted, but its overlay is not: what is written is stored in the clear`,
    );
  }
  const { openEphemeral, openOverlay } = await import('../../stack/overlay/index.js');
  if (overlay === undefined) return { image, layer: await openEphemeral(session, image) };
  const { out: view = 'raw', overlayUse: use = 'write' } = options;
  return {
    image,
    ...(await openOverlay(session, {
      path: overlay,
      base: image,
      stack,
      disk: options.disk,
      view,
      use,
      writeback,
    })),
  };
}
