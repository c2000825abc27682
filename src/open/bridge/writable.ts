// Writing in place through QEMU. Here it must open the image's files itself, since they grow. So we
// first read the whole chain our own way, under the policy, and let it open only what we have opened.
import { readOnly } from '../../disk/compose.js';
import { explain, misuse, unsupported, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { alignUp, SECTOR } from '../../base/units.js';
import { formatNamed } from '../../formats/table.js';
import { readHeader, type Header } from '../../sources/qemu/header.js';
import { launchFor, launchLocation } from '../../sources/qemu/index.js';
import { KEY_ID, keyOptions, launchWithKey } from '../../sources/qemu/key.js';
import { launch, type BlockNode } from '../../sources/qemu/launch.js';
import { keepingZeroClusters } from '../../sources/qemu/qed.js';
import { openHandle } from '../../sources/file/file.js';
import { lockForChild } from '../../sources/file/lock.js';
import { checkWriteBit } from '../../sources/file/write-bit.js';
import { openSource } from '../../sources/index.js';
import { describe, fileNameOf, resolvePath, spell, type Location } from '../../sources/location.js';
import { writableExportDisk } from '../../sources/nbd/disk.js';
import { openLink, type Link } from '../../sources/nbd/link.js';
import { isRestricted, privacyOf } from '../../sources/privacy.js';
import { chainOf, type OpenLayer } from '../chain.js';
import { enterFolder } from '../folders.js';
import { bridgedNamed, driverOf } from '../format-names.js';
import { openLayer } from '../layer.js';
import { watchOverlay } from '../../sources/health/overlays.js';
import { namedTarget, type Target } from '../target.js';
import { withSession, type Session } from '../session.js';
import type { WritableLayer, WritableOptions } from '../writable.js';

/** These keep mappings in QEMU's memory until a flush, where a kill would lose them. */
const CACHING = ['qcow2', 'parallels'];
const INSTEAD = 'use --overlay';

/** An image that has passed the policy. Its layer is closed again: only its description is of use. */
interface CheckedLayer {
  layer: OpenLayer;
  driver: string;
  header: Header;
}

function checkWritable({ format, variant }: OpenLayer): void {
  const stream = variant === 'streamOptimized';
  const { readOnly } = bridgedNamed(format) ?? formatNamed(format) ?? {};
  if (driverOf(format) && !stream && !readOnly) return;
  const kind = stream ? `${variant} ${format}` : format;
  throw new VdmountError('EROFS', `${kind} images cannot be written in place; ${INSTEAD}`);
}

function notOpened(name: string): VdmountError {
  return unsupported(`QEMU would open ${printable(name)}, which vdmount does not; ${INSTEAD}`);
}

/** QEMU parses a descriptor by rules of its own, so each name that it may find must be one that we opened. */
async function checkExtents(
  trial: Session,
  { location }: OpenLayer,
  { extents = [] }: Header,
): Promise<void> {
  for (const { name, kind } of extents) {
    const extent = resolvePath(name, location);
    if (!trial.sources.has(describe(extent))) throw notOpened(name);
    if (kind === 'FLAT' || kind === 'VMFS') continue;
    const file = await openSource(extent, trial, { devices: true, lock: false });
    const inner = await readHeader(file, 'vmdk').finally(() => file.close());
    if (inner.extents?.length) throw notOpened(name);
  }
}

/** The other files that QEMU would write. */
function checkPartsWritable({ location }: OpenLayer, { extents = [], dataFile }: Header): void {
  for (const name of [...extents.map((extent) => extent.name), ...(dataFile ? [dataFile] : [])]) {
    const part = resolvePath(name, location);
    if (part.kind === 'file') checkWriteBit(part.path);
  }
}

/** The chain, top first. */
async function checkChain(trial: Session, target: Target): Promise<CheckedLayer[]> {
  const top = await openLayer(trial, target);
  checkWritable(top);
  const checked: CheckedLayer[] = [];
  for (const layer of chainOf(top)) {
    const driver = driverOf(layer.format);
    // What QEMU has read for us, it reads again once it is told the key and the parent.
    if (!driver || (layer.qemuIncompatible && formatNamed(layer.format))) {
      throw unsupported(`QEMU, which would do the writing, does not read ${layer.label} right; ${INSTEAD}`);
    }
    const header = await readHeader(layer.file, driver);
    if (
      layer.location.kind !== 'file' &&
      (top.parent || header.dataFile || header.extents || header.cipher)
    ) {
      const which = 'is encrypted or has a parent or several files';
      throw unsupported(`to write in place to an image that ${which}, all of it must be local; ${INSTEAD}`);
    }
    const { dataFile } = header;
    if (dataFile && !trial.sources.has(describe(resolvePath(dataFile, layer.location)))) {
      throw notOpened(dataFile);
    }
    await checkExtents(trial, layer, header);
    if (layer === top) checkPartsWritable(layer, header);
    checked.push({ layer, driver, header });
  }
  return checked;
}

/** Every file is spelled out, so QEMU follows no name in a header. */
function localNode(backing: BlockNode | null, { layer, driver, header }: CheckedLayer): BlockNode {
  const file = (location: Location): BlockNode => ({ filename: spell(location) });
  return {
    driver,
    file: file(layer.location),
    backing,
    ...(header.dataFile && { 'data-file': file(resolvePath(header.dataFile, layer.location)) }),
    ...keyOptions(driver, header),
  };
}

function launchWriter(session: Session, chain: CheckedLayer[], writeback: boolean): Promise<Link> {
  const { layer, driver } = chain[0]!;
  const { location, label } = layer;
  const how = { label, writable: true, writeThrough: !writeback && CACHING.includes(driver) };
  if (location.kind !== 'file') return launch({ ...how, ...launchFor(spell(location), driver) }, session);
  const target = (): BlockNode => chain.reduceRight(localNode, null)!;
  const locked = chain.find(({ header }) => header.cipher)?.layer;
  return launchWithKey({ ...how, target, label: locked?.label ?? label }, locked && KEY_ID, session);
}

async function checkLocation(location: Location): Promise<void> {
  if (location.kind === 'file') {
    // QEMU takes its own locks, but ours name the holder.
    const [handle] = await openHandle(location.path, true, { devices: true });
    return handle.close();
  }
  // QEMU's own manual warns against writing to a folder that it shows as a FAT disk.
  const readOnlyKind =
    location.kind === 'qemu' ? /^(ftps?|fat):/.test(location.spec) : location.kind !== 'nbd';
  if (readOnlyKind) throw new VdmountError('EROFS', `this kind of location cannot be written; ${INSTEAD}`);
}

async function openRaw(session: Session, location: Location, writeback: boolean): Promise<WritableLayer> {
  const label = describe(location);
  // A graph may hold any format.
  const graph = location.kind === 'qemu' && location.spec.startsWith('json:');
  const how = { writable: true, writeThrough: graph && !writeback };
  let link: Link;
  if (location.kind === 'nbd') link = await openLink(location, session);
  else if (location.kind === 'qemu') link = await launchLocation(location, how, session);
  else link = await launch({ ...how, label, ...launchFor(spell(location), 'raw') }, session);
  session.defer(() => link.close());
  const disk = session.own(writableExportDisk(link, label));
  session.sources.set(label, { size: disk.size });
  return { disk, file: readOnly(disk), format: 'raw', label, name: fileNameOf(location), location };
}

async function openFormatted(session: Session, target: Target, writeback: boolean): Promise<WritableLayer> {
  const checked = await withSession(session.options, async (trial) => {
    const chain = await checkChain(
      trial,
      namedTarget(trial, spell(target.location), { ...target.options, format: target.format }),
    );
    // QEMU will open these for us.
    for (const [label, source] of trial.sources) session.sources.set(label, source);
    return chain;
  });
  const { layer } = checked[0]!;
  const { location, label } = layer;
  if (layer.format === 'raw') {
    throw misuse(
      `${label} looks like a raw disk, but a guest could change that: to write to it, pass --in raw`,
    );
  }
  const below = layer.parent;
  const parent =
    below &&
    (await openLayer(session, {
      location: below.location,
      format: below.format,
      trusted: true,
      children: [location],
      options: target.options,
    }));
  const file = session.own(await openSource(location, session, { devices: true, lock: false }));
  session.sources.set(label, { size: file.size, path: location.kind === 'file' ? location.path : undefined });
  if (location.kind === 'file') {
    session.defer(await lockForChild(location.path));
    watchOverlay(session, label, location.path);
  }
  const link = await launchWriter(session, checked, writeback);
  session.defer(() => link.close());
  if (link.terms.size !== alignUp(layer.disk.size, SECTOR)) {
    throw unsupported(
      `QEMU takes it for a disk of ${link.terms.size} bytes, not ${layer.disk.size}; ${INSTEAD}`,
    );
  }
  const disk = session.own(writableExportDisk(link, label));
  const { qedClusterSize } = checked[0]!.header;
  return { ...layer, parent, file, disk: qedClusterSize ? keepingZeroClusters(disk, qedClusterSize) : disk };
}

/** Opens an image for writing in place, in a format or at a location that we do not write ourselves. */
export async function openBridgedWritable(
  session: Session,
  name: string,
  { writeback = false, ...options }: WritableOptions = {},
): Promise<WritableLayer> {
  const target = namedTarget(session, name, options);
  const { location, format } = target;
  try {
    if ((await enterFolder(location)) !== location)
      throw new VdmountError('EROFS', `an image that is a folder cannot be written in place; ${INSTEAD}`);
    await checkLocation(location);
    privacyOf(session).ownerOnly ||= isRestricted(location, session.options);
    const raw = format !== undefined && formatNamed(format)?.name === 'raw';
    return await (raw ? openRaw(session, location, writeback) : openFormatted(session, target, writeback));
  } catch (error) {
    throw explain(error, { image: describe(location) });
  }
}
