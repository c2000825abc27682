// Stores an overlay's changes in an archive, as a compressed qcow2 on the archive's own copy of the base.
import { stat } from 'node:fs/promises';
import { misuse, VdmountError } from '../../base/error.js';
import type { Progress } from '../../base/report.js';
import { fromBytes } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import type { OverlayState } from '../../formats/format.js';
import { createWriter } from '../../formats/qcow2/create/sequential.js';
import { exactSize, storedGeometry } from '../../formats/qcow2/metadata/state.js';
import { allocatedDisk } from '../../open/allocation.js';
import { placeDigest } from '../../open/overlay/same-base.js';
import { storedForm } from '../../open/backing/record.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import { checkOverlayOn } from '../../open/encryption.js';
import { requireKeysUsed } from '../../open/keys.js';
import { profileBeside } from '../../open/published.js';
import { withSession, type Session } from '../../open/session.js';
import { namelessFile } from '../../sources/file/nameless.js';
import {
  describe,
  fileNameOf,
  parseLocation,
  redact,
  resolvePath,
  type Location,
} from '../../sources/location.js';
import { formatProfile } from '../../sources/remote/profile.js';
import { copyInto } from '../convert/feed.js';
import { geometryFor } from '../convert/geometry.js';
import { sourcesOf } from '../convert/source.js';
import { openStored } from '../input.js';
import type { JobOptions } from '../job.js';
import { checkIsNoBase, findBase, type ArchivedBase } from './base.js';
import { deliveryTo } from './deliver.js';
import { profileFor, recordedBoot } from './profile.js';
import type { Stage } from './stage.js';

export interface PublishOptions extends JobOptions {
  /** The archive's copy of the base. A relative name counts from the target. */
  base?: string;
  baseFormat?: string;
  profile?: string;
  force?: boolean;
  salvage?: boolean;
  stage: Stage;
}

export interface Publication {
  image: string;
  /** Of the file. */
  size: number;
  /** As the image names it. */
  base: string;
  profile?: string;
}

/** In a folder, the image is named after the overlay. */
async function targetFor(target: string, overlay: OpenLayer): Promise<Location> {
  const isFolder = target.endsWith('/') || (await stat(target).catch(() => undefined))?.isDirectory();
  if (!isFolder) return parseLocation(target);
  const name = fileNameOf(overlay.location).replace(/(\.qcow2)?$/, '.qcow2');
  return resolvePath(name, parseLocation(target.replace(/\/?$/, '/image')));
}

/** A local file has other names too, which are looked for before it is replaced. */
function checkNoInput({ sources }: Session, target: Location): void {
  const image = describe(target);
  if (sources.has(image))
    throw new VdmountError('EINVAL', 'it is part of the input, so it cannot be the target', { image });
}

/** The result is in a temporary file, which has no name and is encrypted. */
async function packChanges(
  session: Session,
  { layer: top, disk: source }: { layer: OpenLayer; disk: Disk },
  { layer, depth, record }: ArchivedBase,
  published: OverlayState['published'],
  progress?: Progress,
): Promise<Disk> {
  const { size } = source;
  const { backing, state } = storedForm(record);
  const geometry = storedGeometry(await geometryFor(session, 'qcow2', source, chainOf(top)), size);
  const file = session.own(await namelessFile());
  const writer = await createWriter({
    ...{ file, size, compress: true },
    qcow2: { backing, state: { ...state, size: exactSize(size), geometry, published } },
  });
  const base = { disk: await allocatedDisk(layer), depth };
  await copyInto(writer, { source, base, signal: session.signal, progress });
  await writer.finish();
  return file;
}

export function publish(name: string, targetName: string, options: PublishOptions): Promise<Publication> {
  const { force, stage } = options;
  if (options.offline)
    throw misuse('publish must see the base as its server has it, so --offline does not apply');
  return withSession(options, async (session) => {
    const top = await openStored(session, name, options, {
      command: 'publish',
      targets: [redact(targetName)],
    });
    checkOverlayOn(top);
    if (!top.parent)
      throw misuse(`${top.label} has no base; to compress a whole disk, use convert -c -O qcow2`);
    await requireKeysUsed(session);
    const [source] = await sourcesOf(session, [top], options);
    const target = await targetFor(targetName, top);
    checkNoInput(session, target);
    if (force) await checkIsNoBase(session, top, target, stage);
    const deliver = await deliveryTo(session, target, force);
    const recorded = await recordedBoot(session, top, options.profile);

    const given = options.base === undefined ? undefined : { name: options.base, format: options.baseFormat };
    const base = await findBase(session, top, target, given, stage);
    checkNoInput(session, target);
    const profile = profileFor(base.layer, recorded, options.profile);
    const beside = profile.size > 0 ? profileBeside(target) : undefined;
    const deliverProfile = beside && (await deliveryTo(session, beside, force));

    const published = { base: placeDigest(base.layer.location), profile: beside && true };
    const file = await stage('Compressing', (progress) =>
      packChanges(session, source!, base, published, progress),
    );
    await deliver(file, stage);
    await deliverProfile?.(fromBytes(Buffer.from(formatProfile(profile))), (_, work) => work());
    return {
      image: describe(target),
      size: file.size,
      base: base.record.name,
      profile: beside && describe(beside),
    };
  });
}
