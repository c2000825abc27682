// The one way to open a disk, for a mount, a command and the API alike:
//
//     inputs -> image -> whatever takes the writes -> named disks
import { misuse } from '../base/error.js';
import type { Disk } from '../disk/disk.js';
import type { OpenLayer } from '../open/chain.js';
import { checkWritesTo, overlayUseOn } from '../open/encryption.js';
import { openLayer } from '../open/layer.js';
import { namedTarget } from '../open/target.js';
import { expectCachedBaseOf } from '../open/backing/cached-base.js';
import type { Opened } from '../open/overlay/index.js';
import type { Session } from '../open/session.js';
import { acceptBase, identityOf } from './identity.js';
import type { DiskRequest } from './request.js';
import type { ViewFiles } from './views/view.js';

/** The session closes all of it. */
export interface Disks {
  /** What the user named as the image. */
  readonly image: OpenLayer;
  /** The disk itself: the image, and on top of it whatever takes the writes. */
  readonly top: OpenLayer;
  /** What hypervisors know the disk by. */
  readonly uuid: string;
  /** The view's files and the others beside them. They reach the disk by way of `through`, if that is given. */
  named(through?: Disk): Promise<ViewFiles>;
  /** Makes the changes to files that opening has held back, so that a start that fails changes nothing. */
  confirm(): Promise<void>;
}

async function openImage(session: Session, { image, options, relativeTo }: DiskRequest): Promise<OpenLayer> {
  async function open(name: string, format?: string): Promise<OpenLayer> {
    const asked = { ...options, format };
    if (!options.writable) return openLayer(session, namedTarget(session, name, asked, relativeTo));
    const layer = await (await import('../open/writable.js')).openWritable(session, name, asked);
    checkWritesTo(layer);
    return layer;
  }
  if (typeof image === 'string') return open(image, options.format);
  if (options.writable && image.morph === 'unallocated')
    throw misuse('--morph unallocated cannot be written in place');
  return (await import('../open/inputs.js')).openInputs(session, image, open);
}

async function openTop(session: Session, request: DiskRequest, image: OpenLayer): Promise<Opened> {
  const { options } = request;
  const { overlay, overlayUse = 'write', out: view = 'raw', disk, writeback } = options;
  if (options.writable && options.acceptBase) return { layer: image, confirm: () => acceptBase(image) };
  if (overlay === undefined && !options.ephemeral) return { layer: image };
  const { openEphemeral, openOverlay } = await import('../open/overlay/index.js');
  if (overlay === undefined) return { layer: await openEphemeral(session, image) };
  const stack = typeof request.image === 'string' ? undefined : request.image;
  const use = await overlayUseOn(image, overlay, overlayUse, session.log);
  return openOverlay(session, { path: overlay, base: image, stack, disk, view, use, writeback });
}

export async function openDisks(session: Session, request: DiskRequest): Promise<Disks> {
  const { options } = request;
  if (options.overlayUse !== 'replace') await expectCachedBaseOf(session, options.overlay);
  const image = await openImage(session, request);
  const { layer: top, confirm } = await openTop(session, request, image);
  const identity = identityOf(top, request, session.log);
  return {
    image,
    top,
    uuid: identity.uuid,
    async named(through = top.disk) {
      const { filesOf } = await import('./files.js');
      return filesOf(image, { ...top, disk: through }, identity, options, session.log);
    },
    async confirm() {
      await identity.save();
      await confirm?.();
    },
  };
}
