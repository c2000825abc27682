// What a cache knows of the disk's container: the headers that xmount stored, and vdmount's own state.
import { createHash } from 'node:crypto';
import { Mutex } from 'async-mutex';
import { withBuffer } from '../../disk/buffers.js';
import type { Disk, WritableDisk } from '../../disk/disk.js';
import { damaged, unsupported, VdmountError } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { MiB } from '../../base/units.js';
import type { OverlayState } from '../format.js';
import { hasMagic } from '../../disk/sample.js';
import { guidText } from '../../base/guid.js';
import { ENTRY_SIZE, HEADER as VDI_HEADER } from '../vdi/layout.js';
import { FOOTER as VHD_FOOTER } from '../vhd/layout.js';
import { entryOffset, type Header } from './index.js';
import {
  CONTAINER_SIZE,
  HASHED_FOR_UUID,
  STATE_MAGIC,
  STATE_POINTER,
  STATE_POINTER_AT,
  STATE_SLOT,
} from './layout.js';
import type { Reserve } from './writer.js';

/** The UUID that xmount gives a disk, and that a hypervisor has therefore registered. */
async function uuidOf(base: Disk): Promise<string> {
  const hash = createHash('md5');
  for (let offset = 0; offset < Math.min(base.size, HASHED_FOR_UUID); offset += MiB) {
    await withBuffer(Math.min(MiB, base.size - offset), async (bytes) => {
      await base.read(bytes, offset);
      hash.update(bytes);
    });
  }
  return guidText(hash.digest());
}

/** xmount lets a hypervisor move blocks by rewriting the map. Ours cannot change, so it would show other data. */
async function checkVdiMap(file: Disk, { vdiAt, blocks }: Header): Promise<void> {
  for (let block = 0; block < blocks;) {
    const length = Math.min(MiB, (blocks - block) * ENTRY_SIZE);
    const map = await readBytes(
      file,
      vdiAt + CONTAINER_SIZE + block * ENTRY_SIZE,
      length,
      'the VDI block map',
    );
    for (let at = 0; at < length; at += ENTRY_SIZE, block++) {
      if (map.readUInt32LE(at) === block) continue;
      throw unsupported(
        "a hypervisor moved blocks in this cache's VDI block map; mount it with xmount --out vdi and convert that file",
      );
    }
  }
}

/** What xmount would show under this view. It stores nothing of a VMDK descriptor. */
export async function inheritedState(
  file: Disk,
  header: Header,
  base: Disk,
  view: string,
): Promise<OverlayState> {
  if (view === 'vdi' && header.hasVdi) {
    await checkVdiMap(file, header);
    const bytes = await readBytes(file, header.vdiAt, CONTAINER_SIZE, 'the VDI header');
    return {
      uuid: guidText(VDI_HEADER.read(bytes).uuid),
      containers: { 'vdi.whole': bytes.toString('base64') },
    };
  }
  if (view === 'vhd' && header.hasVhd) {
    // Only the UUID: with xmount's geometry and creator, QEMU takes the disk for smaller than it is.
    return {
      uuid: guidText(
        VHD_FOOTER.read(await readBytes(file, header.vhdAt, CONTAINER_SIZE, 'the VHD footer')).uuid,
      ),
    };
  }
  return view === 'vdi' || view === 'vhd' ? { uuid: await uuidOf(base) } : {};
}

export interface OwnState {
  state: OverlayState;
  /** Where the two slots begin, or 0 if there are none yet, and which of them holds `state`. */
  at: number;
  slot: number;
}

export async function readOwnState(file: Disk, header: Header): Promise<OwnState> {
  const pointer = await readBytes(file, STATE_POINTER_AT, STATE_POINTER.size, 'the header');
  if (!hasMagic(pointer, STATE_MAGIC)) return { state: {}, at: 0, slot: 0 };
  const { at, slot, length } = STATE_POINTER.read(pointer);
  if (
    at >= entryOffset(header.blocks) &&
    at + 2 * STATE_SLOT <= file.size &&
    slot <= 1 &&
    length <= STATE_SLOT
  ) {
    const text = await readBytes(file, at + slot * STATE_SLOT, length, 'the state');
    try {
      const { uuid, containers, versions, base } = JSON.parse(text.toString()) as OverlayState;
      if (typeof (uuid ?? '') === 'string') return { state: { uuid, containers, versions, base }, at, slot };
    } catch {
      // Reported below.
    }
  }
  throw damaged('the state that vdmount keeps in this cache is damaged');
}

/** Returns a function that stores changes: into the idle slot, and only once that is durable, the pointer. */
export function stateKeeper(
  file: WritableDisk,
  own: OwnState,
  reserve: Reserve,
): (changes: OverlayState) => Promise<void> {
  const turn = new Mutex();
  return (changes) =>
    turn.runExclusive(async () => {
      const state = { ...own.state, ...changes };
      const text = Buffer.from(JSON.stringify(state));
      if (text.length > STATE_SLOT)
        throw new VdmountError('ENOSPC', 'the container changes are too large to keep');
      const at = own.at || reserve(2 * STATE_SLOT);
      const slot = 1 - own.slot;
      // xmount appends at the file's end, so that has to lie past both slots.
      if (!own.at) await file.write(Buffer.alloc(1), at + 2 * STATE_SLOT - 1);
      // The idle slot is free only once the last change of the pointer is durable.
      await file.flush();
      await file.write(text, at + slot * STATE_SLOT);
      await file.flush();
      const pointer = { magic: Buffer.from(STATE_MAGIC), at, slot, length: text.length };
      await file.write(STATE_POINTER.write(Buffer.alloc(STATE_POINTER.size), pointer), STATE_POINTER_AT);
      own = { state, at, slot };
    });
}
