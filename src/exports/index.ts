// The one way to open a disk, for a mount, a command and the API alike:
//
//     inputs -> image -> volume -> whatever takes the writes -> named disks
import { misuse, VdmountError } from '../base/error.js';
import { isWritable, type Disk } from '../disk/disk.js';
import { chainOf, type OpenLayer } from '../open/chain.js';
import { checkWritesTo, overlayUseOn } from '../open/encryption.js';
import type { Open } from '../open/inputs.js';
import { requireKeysUsed } from '../open/keys.js';
import { openLayer } from '../open/layer.js';
import { namedTarget } from '../open/target.js';
import { expectCachedBaseOf } from '../open/backing/cached-base.js';
import type { Opened } from '../open/overlay/index.js';
import type { Session } from '../open/session.js';
import type { LeftOut } from '../open/set.js';
import { showingOf, type Showing } from '../open/shown.js';
import { uuidFrom, uuidOf } from '../open/uuid.js';
import type { VolumeNode } from '../volumes/tree.js';
import type { Identity } from './identity.js';
import { choicesOf, looksForVolumes, takesWrites, type DiskOptions, type DiskRequest } from './request.js';
import type { ViewFiles } from './views/view.js';

/** One open disk. */
export interface Medium {
  /** The path of its main file, if it is one of a set. */
  readonly file?: string;
  /** What the user named as the image. */
  readonly image: OpenLayer;
  /** The disk as it is stored: the image, and on top of it whatever takes the writes. `showingOf` gives the guest's. */
  readonly top: OpenLayer;
  /** What hypervisors know the disk by. */
  readonly uuid: string;
}

export type { LeftOut };

/** It stands for the first of its media. The session closes all of it. */
export interface Disks extends Medium {
  /** There is just one, unless all the disks of a set were asked for. */
  readonly media: Medium[];
  readonly leftOut?: LeftOut[];
  /** What the user named, for people. */
  readonly source: string;
  /**
   * The view's files and the others beside them, with the text that describes them last. They reach each of the media
   * by way of its place in `through`, if that is given. From then on, nothing else may write to the disks.
   */
  named(through?: (Disk | undefined)[]): Promise<Pick<ViewFiles, 'entries' | 'scratch'>>;
  /** The case's disks and all the volumes in them. */
  volumes(): Promise<VolumeNode[]>;
  /** Throws if a key file has opened nothing. For when the session has opened all that it will. */
  requireKeysUsed(): Promise<void>;
  /** Has an overlay that takes writes remember its base, if its record is missing or outdated. `confirm` does it too. */
  recordBase(): Promise<boolean>;
  /** Makes the changes to files that opening has held back, so that a start that fails changes nothing. */
  confirm(): Promise<void>;
}

/** Opens the images that the user has named. */
function openerFor(session: Session, { options, relativeTo }: DiskRequest): Open {
  const hasKey = session.options.keyFile !== undefined && !options.writable;
  const luksFile = looksForVolumes(options) ? 'stored' : hasKey ? 'clear' : options.luksFile;
  return async (name, format, other) => {
    const asked: DiskOptions = {
      ...(other ? { ...other, allDisks: true, onCorrupt: options.onCorrupt } : options),
      format,
      luksFile,
    };
    if (!asked.writable) return openLayer(session, namedTarget(session, name, asked, relativeTo));
    const layer = await (await import('../open/writable.js')).openWritable(session, name, asked);
    checkWritesTo(layer);
    return layer;
  };
}

async function openImage(session: Session, request: DiskRequest): Promise<OpenLayer> {
  const { image, options } = request;
  const open = openerFor(session, request);
  if (typeof image === 'string') return open(image, options.format);
  if (options.writable && image.morph === 'unallocated')
    throw misuse('--morph unallocated cannot be written in place');
  if (image.volume) return (await (await import('../open/volume.js')).openVolume(session, image, open)).layer;
  return (await import('../open/inputs.js')).openInputs(session, image, open);
}

function checkVolumeOptions({ image, options, listsVolumes }: DiskRequest): void {
  const isVolume = options.volume !== undefined || (typeof image !== 'string' && image.volume);
  if (isVolume && options.writable)
    throw new VdmountError('EROFS', 'a volume cannot be written in place; an overlay takes its writes');
  if (options.with?.length && !isVolume && !options.volumes && !listsVolumes)
    throw misuse('--with needs --volume with a name that vdmount info lists, or in a mount --volumes');
}

/** The image as the overlay, if there is one, knows it. */
async function openBase(session: Session, request: DiskRequest): Promise<OpenLayer> {
  const { image } = request;
  const { overlay, overlayUse } = request.options;
  if (overlay === undefined || overlayUse === 'replace') return openImage(session, request);
  const { asksForFirstRules, asOverlayKnowsIt } = await import('../open/overlay/lone-part.js');
  const options = { ...request.options, firstRules: await asksForFirstRules(overlay) };
  const layer = await openImage(session, { ...request, options });
  return asOverlayKnowsIt(overlay, layer, (format) =>
    openImage(session, {
      ...request,
      image:
        typeof image === 'string'
          ? image
          : { ...image, inputs: image.inputs.map((input) => ({ format, files: input.files })) },
      options: { ...options, format },
    }),
  );
}

async function openTop(session: Session, request: DiskRequest, image: OpenLayer): Promise<Opened> {
  const { options } = request;
  const { overlay, overlayUse = 'write', out: view = 'raw', disk, writeback } = options;
  if (overlay === undefined && !options.ephemeral) return { layer: image };
  const { openEphemeral, openOverlay } = await import('../open/overlay/index.js');
  if (overlay === undefined) return { layer: await openEphemeral(session, image) };
  const { withJoinedFormats } = await import('../open/overlay/lone-part.js');
  const stack = typeof request.image === 'string' ? undefined : withJoinedFormats(request.image, image);
  const use = await overlayUseOn(session, image, overlay, overlayUse);
  return openOverlay(session, { path: overlay, base: image, stack, disk, view, use, writeback });
}

function uuidFor(top: OpenLayer, request: DiskRequest): string {
  const { uuid, ephemeral } = request.options;
  const known = uuidOf(ephemeral ? top.parent! : top, choicesOf(request));
  return uuid?.toLowerCase() ?? (ephemeral ? uuidFrom(known, request.place) : known);
}

/** Throws unless each overlay lies on its own base. Returns whether the top one's record is missing or outdated. */
async function checkBases(session: Session, image: OpenLayer, { layer, given }: Opened): Promise<boolean> {
  const checked = given ? layer : image;
  if (!checked.parent && !checked.inputs?.some(({ parent }) => parent)) return false;
  const outdated = await (
    await import('../open/overlay/check-chain.js')
  ).checkChain(session, checked, { given });
  return outdated && checked === layer;
}

/** Only an image that says it has a profile costs a request for one. */
async function followProfile(session: Session, top: OpenLayer): Promise<void> {
  if (!session.options.isMount || !session.hasRemoteSource) return;
  const image = chainOf(top).find(({ state, inner }) => state?.published?.profile && !inner);
  if (image) await (await import('../open/published.js')).followPublishedProfile(session, image);
}

/** `top` as it must be if --add-mbr is given. */
async function readyForTable(
  session: Session,
  top: OpenLayer,
  options: DiskOptions,
  beforeClosing: () => Promise<unknown>,
): Promise<OpenLayer> {
  if (!options.addMbr) return top;
  const marked = { ...top, addMbr: { geometry: options.geometry } };
  if (!isWritable(top.disk)) return marked;
  const { withRoomForTable } = await import('../open/added-mbr.js');
  return withRoomForTable(session, marked, {
    writeback: options.writeback || options.ephemeral,
    beforeClosing,
  });
}

/** `member` is the image, if a set has opened it. */
async function openDisk(session: Session, asked: DiskRequest, member?: OpenLayer): Promise<Disks> {
  const { options } = asked;
  checkVolumeOptions(asked);
  if (options.overlayUse !== 'replace') await expectCachedBaseOf(session, options.overlay);
  const chosen =
    options.volume === undefined
      ? undefined
      : await (await import('./volumes.js')).openChosenVolume(session, asked, openerFor(session, asked));
  const request = chosen ? { ...asked, image: chosen.stack } : asked;
  const image = chosen?.layer ?? member ?? (await openBase(session, request));
  const opened = await openTop(session, request, image);
  await followProfile(session, opened.layer);
  let outdated = !request.unchecked && (await checkBases(session, image, opened));

  async function recordBase(): Promise<boolean> {
    if (!outdated || !takesWrites(options)) return false;
    outdated = false;
    if (opened.record) await opened.record();
    else {
      const { renewRecord } = await import('../open/overlay/renew.js');
      for (const layer of opened.layer.inputs ?? [opened.layer]) await renewRecord(session, layer);
    }
    return true;
  }

  const top = await readyForTable(session, opened.layer, options, recordBase);
  let showing: Promise<Showing> | undefined;
  const show = (): Promise<Showing> => (showing ??= showingOf(session, top));
  const uuid = uuidFor(top, request);
  let opening: Promise<Identity> | undefined;
  const openIdentity = (): Promise<Identity> =>
    (opening ??= import('./identity.js').then(({ Identity }) => Identity.of(session, top, request, uuid)));

  let nodes = chosen?.nodes;

  async function volumes(): Promise<VolumeNode[]> {
    const { findAllVolumes } = await import('./volumes.js');
    const first = { name: image.name, layer: options.addMbr ? (await show()).layer : top };
    return (nodes ??= await findAllVolumes(session, request, first, openerFor(session, request)));
  }

  return {
    ...{ image, top, uuid, recordBase, volumes },
    media: [{ image, top, uuid }],
    source: image.label,
    requireKeysUsed: () => requireKeysUsed(session, nodes),
    async named([through = top.disk] = []) {
      const [{ filesOf }, identity] = await Promise.all([import('./files.js'), openIdentity()]);
      const { age } = identity;
      session.defer(() => identity.close());
      const shown = await show();
      const files = await filesOf(
        image,
        { ...top, geometry: shown.layer.geometry, disk: shown.of(age.watch(through)) },
        identity,
        options,
        session,
        looksForVolumes(options) ? await volumes() : undefined,
      );
      return {
        ...files,
        entries: files.entries.map((entry) => ({ ...entry, modified: () => age.modified })),
      };
    },
    async confirm() {
      const edited = await recordBase();
      await (await openIdentity()).save({ given: options.uuid !== undefined, edited });
      await opened.publish?.();
    },
  };
}

export async function openDisks(session: Session, request: DiskRequest): Promise<Disks> {
  if (!request.options.allDisks) return openDisk(session, request);
  const { openAllDisks } = await import('./set/index.js');
  return openAllDisks(session, request, (one, member) => openDisk(session, one, member));
}
