// An overlay that the user names beside the image, or a temporary one.
import { basename, join, resolve } from 'node:path';
import type { Disk } from '../../disk/disk.js';
import { explain, hasCode, misuse, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import type { Opener } from '../../formats/format.js';
import { createQcow2 } from '../../formats/qcow2/create/empty.js';
import { readHeader } from '../../formats/qcow2/metadata/header.js';
import { open as openQcow2 } from '../../formats/qcow2/index.js';
import { exactSize, stateOf } from '../../formats/qcow2/metadata/state.js';
import { openFile, type FileDisk } from '../../sources/file/file.js';
import { temporaryFolder } from '../../sources/file/nameless.js';
import { openWritableFile, type WritableFile } from '../../sources/file/writable-file.js';
import { keepCachedBase } from '../backing/cached-base.js';
import { recordOf, storedForm, type BaseRecord } from '../backing/record.js';
import { storeRecord } from '../backing/store-record.js';
import type { OpenLayer } from '../chain.js';
import { layerOf, openerFor } from '../layer.js';
import { newFile } from '../files/new-file.js';
import { ifRefused, probe } from '../probe.js';
import { tieCache } from './renew.js';
import type { Given } from './same-base.js';
import { isInput } from '../files/same-file.js';
import type { Session } from '../session.js';
import { openQcow2Layer, qcow2At } from '../writable.js';
import { watchOverlay } from '../../sources/health/overlays.js';
import { temporaryOverlayFile } from './temporary-files.js';
import { isXmountCache, openXmountCache } from './xmount-cache.js';

interface OverlayRequest extends Given {
  path: string;
  base: OpenLayer;
  view: string;
  /** `replace` starts afresh even if there is an overlay; `read` only shows what it holds. */
  use: 'write' | 'replace' | 'read';
  writeback?: boolean;
}

export interface Opened {
  layer: OpenLayer;
  /** Set if the overlay existed, and is yet to be checked against the base that the user has named. */
  given?: Given;
  /** Has such an overlay remember that base. */
  record?: () => Promise<void>;
  /** Gives a new overlay its name. That is held back, so that a mount that fails changes nothing. */
  publish?: () => Promise<void>;
}

/** A new record of the base. */
async function recordFor(session: Session, { path, base, stack, disk }: OverlayRequest): Promise<BaseRecord> {
  const record = await recordOf(path, base, { stack, disk });
  await keepCachedBase(session, record);
  return record;
}

async function create(session: Session, request: OverlayRequest, replace: boolean): Promise<Opened> {
  const { path, base, writeback } = request;
  const { file, publish } = await newFile(session, path, { replace });
  const { size } = base.disk;
  const { backing, state } = storedForm(await recordFor(session, request));
  // With subclusters, a small first write need not copy the rest of its cluster from the base.
  await createQcow2(file, { size, backing, extendedL2: true, state: { ...state, size: exactSize(size) } });
  const layer = await openQcow2Layer(session, qcow2At(path), file, { writeback, parent: async () => base });
  watchOverlay(session, layer.label, file);
  return { layer, publish };
}

async function reopen(session: Session, request: OverlayRequest, file: FileDisk): Promise<Opened> {
  const { path, base, writeback } = request;
  const target = qcow2At(path);
  const parent: Opener['parent'] = async () => base;
  if (request.use === 'read') {
    const opener = { ...openerFor(session, target, file), options: {}, parent };
    return { layer: layerOf(session, target, opener, 'qcow2', await openQcow2(opener)), given: request };
  }
  const layer = await openQcow2Layer(session, target, file as WritableFile, { writeback, parent });
  watchOverlay(session, layer.label, file as WritableFile);
  async function record(): Promise<void> {
    await storeRecord((change) => layer.disk.changeHeader(change), await recordFor(session, request));
  }
  return { layer, given: request, record };
}

async function kindOf(file: Disk, path: string): Promise<'empty' | 'xmount' | 'qcow2'> {
  if (file.size === 0) return 'empty';
  if (await isXmountCache(file)) return 'xmount';
  const format = await probe(file, basename(path)).catch(ifRefused);
  if (format === 'qcow2' && (await readHeader(file)).header.backing.length > 0) return 'qcow2';
  const what = format === 'qcow2' ? 'a qcow2 with no base' : 'neither a qcow2 overlay nor an xmount cache';
  throw new VdmountError('EINVAL', `this is ${what}, so it is left alone`);
}

export async function openOverlay(session: Session, asked: OverlayRequest): Promise<Opened> {
  const request = { ...asked, path: resolve(asked.path) };
  const { path, base, use } = request;
  try {
    if (await isInput(session, path)) {
      throw misuse(`${printable(path)} is part of the input, so it cannot be the overlay too`);
    }
    const file = await (use === 'read' ? openFile : openWritableFile)(path).catch((error: unknown) => {
      if (use === 'read' || !hasCode(error, 'ENOENT')) throw error;
    });
    if (!file) return await create(session, request, false);
    const kind = await kindOf(session.own(file), path);
    if (use === 'read' && kind === 'empty') return { layer: base };
    if (use === 'replace' && kind === 'qcow2' && stateOf((await readHeader(file)).header).backup)
      throw new VdmountError('EEXIST', 'this is a backup, and no overlay, so it is left alone');
    if (use === 'replace' || kind === 'empty') return await create(session, request, true);
    if (kind === 'qcow2') return await reopen(session, request, file);
    if (session.quota) throw misuse('--overlay-limit needs a qcow2 overlay, and this is a cache of xmount');
    if (use === 'write') watchOverlay(session, printable(path), file as WritableFile);
    const target = qcow2At(path);
    const image = { ...(await openXmountCache(file, base, request.view)), parent: base };
    const layer = layerOf(session, target, openerFor(session, target, file), 'xmount-cache', image);
    return { layer, given: request, record: () => tieCache(layer, request) };
  } catch (error) {
    throw explain(error, { image: printable(path) });
  }
}

/** An overlay that ends with the session. */
export async function openEphemeral(session: Session, base: OpenLayer): Promise<OpenLayer> {
  const tmpdir = temporaryFolder();
  const name = join(tmpdir, 'ephemeral');
  try {
    const { size } = base.disk;
    const label = `a temporary overlay in ${printable(tmpdir)}`;
    const file = await temporaryOverlayFile(session, tmpdir, label, size);
    await createQcow2(file, {
      size,
      backing: { name: basename(name) },
      extendedL2: true,
      state: { ...base.state, size },
    });
    const layer = await openQcow2Layer(session, qcow2At(name), file, {
      writeback: true,
      parent: async () => base,
    });
    return { ...layer, label };
  } catch (error) {
    throw explain(error, { image: printable(tmpdir) });
  }
}
