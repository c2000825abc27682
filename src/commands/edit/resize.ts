import { misuse, unsupported, VdmountError } from '../../base/error.js';
import { clearRange } from '../../disk/io.js';
import { alignUp, SECTOR } from '../../base/units.js';
import { preallocate, type Preallocation } from '../../formats/preallocate.js';
import { preallocateFrom } from '../../formats/qcow2/edit/preallocate.js';
import { fitTables, setSize } from '../../formats/qcow2/edit/changes.js';
import type { Rewrite } from '../../formats/qcow2/edit/rewrite.js';
import { geometryOf, type Header } from '../../formats/qcow2/metadata/header.js';
import { describeImage, openDataFile } from '../../formats/qcow2/index.js';
import { stateOf, withState } from '../../formats/qcow2/metadata/state.js';
import { Qcow2Writer } from '../../formats/qcow2/write/writer.js';
import { openWritableFile } from '../../sources/file/writable-file.js';
import { describe } from '../../sources/location.js';
import type { OpenLayer } from '../../open/chain.js';
import { checkOverlayOn } from '../../open/encryption.js';
import { openerFor } from '../../open/layer.js';
import { withSession, type OpenOptions, type Session } from '../../open/session.js';
import { dataOpener } from '../../open/writable.js';
import { identify, openLocalQcow2, type LocalQcow2 } from './local-qcow2.js';
import { checkResizable } from './untouched-disk.js';

/** The size that is wanted, given the present one. */
type NewSize = (size: number) => number;

export interface ResizeOptions extends OpenOptions {
  shrink?: boolean;
  /** For the space that is added. */
  preallocation?: Preallocation;
}

function checkSize(
  size: number,
  old: number,
  { shrink, preallocation = 'off' }: ResizeOptions,
  image: string,
): void {
  if (!(size > 0 && Number.isSafeInteger(size)))
    throw misuse('the new size must be above zero, and below 8 PiB');
  if (size <= old && preallocation !== 'off') throw misuse('--preallocation is only for an image that grows');
  if (size < old && !shrink) {
    throw new VdmountError(
      'EINVAL',
      'shrinking loses all data past the new end; pass --shrink if you mean it',
      { image },
    );
  }
}

/** Such a disk is shorter than its header says, so the header's size is a growth too. */
function endsMidSector(header: Header): boolean {
  return stateOf(header).size !== undefined;
}

/** Whatever becomes visible is zeroed first, and the size changes last, so each step leaves the guest's disk whole. */
async function resizeQcow2(
  session: Session,
  image: LocalQcow2,
  size: number,
  preallocation: Preallocation,
): Promise<void> {
  const { file, target, label } = image;
  const { header } = await image.headers();
  const data = await openDataFile(header, dataOpener(session, target.location));
  if (size < header.size) {
    await image.edit(async (draft) => {
      await fitTables(draft, size, size);
      await setSize(draft, size, size);
    });
    return data?.resize(Math.min(data.size, size));
  }
  const { parent, size: old } = await describeImage(openerFor(session, target, file), header);
  // Zeroing the rest of the last cluster copies its start up.
  checkOverlayOn(parent as OpenLayer | undefined);
  const { clusterSize } = geometryOf(header);
  const exposed = Math.min(size, alignUp(Math.max(old, parent?.disk.size ?? 0), clusterSize));
  const fit = (draft: Rewrite): Promise<void> => fitTables(draft, header.size, size);
  // Each edit walks all the tables, so there is only one where nothing has to be zeroed between them.
  const zeroesFirst = exposed > old || data !== undefined;
  if (zeroesFirst) {
    await image.edit(fit);
    if (data) {
      await clearRange(data, old, size - old);
      if (data.size < size) await data.resize(size);
      await data.flush();
    }
    const store = await image.headers();
    const parts = { label, size, file, store, data, parent: parent?.disk, log: session.log };
    const writer = new Qcow2Writer({ ...parts, writeback: true });
    await clearRange(writer, old, exposed - old).finally(() => writer.close());
  }
  await image.edit(async (draft) => {
    if (!zeroesFirst) await fit(draft);
    await setSize(draft, size, header.size);
    if (endsMidSector(draft.header)) draft.header = withState(draft.header, { size: undefined });
    if (preallocation !== 'off') await preallocateFrom(draft, header.size, preallocation, { file, data });
  });
}

export interface Resized {
  /** Whether an image that has been mounted before has grown, so that a hypervisor may remember a smaller size. */
  outgrewMount: boolean;
}

export function resize(name: string, newSize: NewSize, options: ResizeOptions = {}): Promise<Resized> {
  const { preallocation = 'off' } = options;
  return withSession(options, async (session) => {
    const { target, path, format } = await identify(session, name, options);
    const label = describe(target.location);
    if (format === 'raw') {
      const file = session.own(await openWritableFile(path));
      const [old, size] = [file.size, newSize(file.size)];
      checkSize(size, old, options, label);
      if (preallocation === 'metadata') throw misuse('a raw image has no metadata to preallocate');
      await file.resize(size);
      await preallocate(file, preallocation, old, size - old).catch(async (error: unknown) => {
        await file.resize(old);
        throw error;
      });
      await file.flush();
      return { outgrewMount: false };
    }
    if (format !== 'qcow2')
      throw unsupported(`vdmount resizes raw and qcow2 images, not ${format}; convert it first`, {
        image: label,
      });
    const image = await openLocalQcow2(session, name, options);
    await checkResizable(session, name, options);
    const { header } = await image.headers();
    const size = newSize(header.size);
    checkSize(size, header.size, options, label);
    if (size % SECTOR !== 0) throw misuse(`the new size must be a multiple of ${SECTOR}`);
    if (size !== header.size || endsMidSector(header)) await resizeQcow2(session, image, size, preallocation);
    return { outgrewMount: size > header.size && stateOf(header).uuid !== undefined };
  });
}
