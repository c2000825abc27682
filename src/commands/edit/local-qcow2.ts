// A local qcow2, opened to be changed. Its parent is left unopened unless an operation needs it.
import type { Disk } from '../../disk/disk.js';
import { explain, unsupported } from '../../base/error.js';
import { openForChanges, withLoggedWrites } from '../../formats/qcow2/log/index.js';
import type { HeaderStore } from '../../formats/qcow2/metadata/header-store.js';
import { readHeader, type Header } from '../../formats/qcow2/metadata/header.js';
import { rewrite, type Rewrite, type RewriteOptions } from '../../formats/qcow2/edit/rewrite.js';
import type { UpdateHeader } from '../../open/backing/store-record.js';
import type { ImageOptions } from '../../options/image.js';
import { openWritableFile, type WritableFile } from '../../sources/file/writable-file.js';
import { openSource } from '../../sources/index.js';
import { describe } from '../../sources/location.js';
import { namedTarget, type Target } from '../../open/target.js';
import { probeAt } from '../../open/probe.js';
import { withSession, type OpenOptions, type Session } from '../../open/session.js';
import { refuseMountpoint } from '../mounts.js';

export interface LocalQcow2 {
  target: Target;
  path: string;
  label: string;
  file: WritableFile;
  /** Reads the header as it is now. */
  headers(): Promise<HeaderStore>;
  /** Changes the header alone, in one atomic step. */
  updateHeader: UpdateHeader;
  /** Changes the image's structure, all or nothing. */
  edit(change?: (draft: Rewrite) => void | Promise<void>, options?: RewriteOptions): Promise<void>;
}

/** The format and path of a local image, found without opening it for writing. */
export async function identify(
  session: Session,
  name: string,
  options: ImageOptions,
): Promise<{ target: Target; path: string; format: string }> {
  await refuseMountpoint(name);
  const target = namedTarget(session, name, options);
  const { location } = target;
  if (location.kind !== 'file') {
    throw unsupported('only a local image can be changed; convert it first', { image: describe(location) });
  }
  return { target, path: location.path, format: await probeAt(session, location, target.format) };
}

export async function openLocalQcow2(
  session: Session,
  name: string,
  options: ImageOptions,
): Promise<LocalQcow2> {
  const { target, path, format } = await identify(session, name, options);
  const label = describe(target.location);
  if (format !== 'qcow2') throw unsupported(`this needs a qcow2 image, not ${format}`, { image: label });
  const file = session.own(await openWritableFile(path, { devices: true }));
  const placed = (error: unknown): Promise<never> => Promise.reject(explain(error, { image: label }));
  const headers = (): Promise<HeaderStore> => openForChanges(file).catch(placed);
  return {
    ...{ target: { ...target, format }, path, label, file, headers },
    updateHeader: async (change) => (await headers()).update(change),
    edit: async (change, options) =>
      rewrite(file, await headers(), change, { ...options, signal: session.signal }).catch(placed),
  };
}

/** Opens an image, makes one change to its structure, and closes it. */
export function editQcow2(
  name: string,
  options: OpenOptions,
  change: (draft: Rewrite, session: Session) => Promise<void>,
): Promise<void> {
  return withSession(options, async (session) =>
    (await openLocalQcow2(session, name, options)).edit((draft) => change(draft, session)),
  );
}

/** Runs `use` on a qcow2's bytes, read-only and over any source. */
export async function readQcow2<T>(
  session: Session,
  target: Target,
  use: (file: Disk, header: Header) => Promise<T>,
): Promise<T> {
  try {
    const lock = !session.options.forceShare;
    const file = session.own(await openSource(target.location, session, { devices: true, lock }));
    const { header } = await readHeader(file);
    return await use(await withLoggedWrites(file, header), header);
  } catch (error) {
    throw explain(error, { image: describe(target.location) });
  }
}
