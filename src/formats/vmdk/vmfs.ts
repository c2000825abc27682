// The two kinds of sparse extent in which ESXi keeps snapshots.
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { SECTOR } from '../../base/units.js';
import type { Place, Sparse } from './grain-map.js';
import {
  COWD_HEADER,
  COWD_TABLE_ENTRIES,
  COWD_VERSION,
  ENTRY_BYTES,
  SE_ENTRY_BYTES,
  SE_GRAIN,
  SE_HEADER,
  SE_STATE,
  SE_STATE_MAGIC,
  SE_TABLE_PRESENT,
  SE_VERSION,
} from './layout.js';

/** The only seSparse shape that QEMU reads, in sectors. */
const QEMU_SE = { grain: 8, tableLength: 64 };

export async function openCowd(_file: Disk, head: Buffer): Promise<Sparse> {
  const { version, capacity, grain, directoryAt, directoryEntries } = COWD_HEADER.read(head);
  if (version !== COWD_VERSION)
    throw unsupported(`vdmount cannot read VMFS sparse extents of version ${version}`);
  const place = (entries: Buffer, at: number): Place => entries.readUInt32LE(at) * SECTOR || 'parent';
  return {
    capacity: capacity * SECTOR,
    grainSize: grain * SECTOR,
    tableEntries: COWD_TABLE_ENTRIES,
    entryBytes: ENTRY_BYTES,
    directoryAt: directoryAt * SECTOR,
    directoryEntries,
    table: place,
    grain: place,
  };
}

export async function openSeSparse(file: Disk, head: Buffer): Promise<Sparse> {
  const header = SE_HEADER.read(head);
  const { version, flags, grain, tableLength } = header;
  if (version !== SE_VERSION || flags !== 0n) {
    const kind = `version 0x${version.toString(16)} with flags 0x${flags.toString(16)}`;
    throw unsupported(`vdmount cannot read seSparse extents of ${kind}`);
  }
  const state = SE_STATE.read(
    await readBytes(file, header.stateAt * SECTOR, SE_STATE.size, 'the second header'),
  );
  if (state.magic !== SE_STATE_MAGIC) throw damaged('the second seSparse header is damaged');
  if (state.replayJournal !== 0n) {
    throw unsupported('the seSparse journal has not been replayed: open and close the disk on ESXi first');
  }
  return {
    capacity: header.capacity * SECTOR,
    grainSize: grain * SECTOR,
    tableEntries: (tableLength * SECTOR) / SE_ENTRY_BYTES,
    entryBytes: SE_ENTRY_BYTES,
    directoryAt: header.directoryAt * SECTOR,
    directoryEntries: (header.directoryLength * SECTOR) / SE_ENTRY_BYTES,
    table(directory, at) {
      const low = directory.readUInt32LE(at);
      const high = directory.readUInt32LE(at + 4);
      if (high === SE_TABLE_PRESENT) return (header.tablesAt + low * tableLength) * SECTOR;
      return high === 0 && low === 0 ? 'parent' : 'lost';
    },
    grain(table, at) {
      const low = table.readUInt32LE(at);
      const high = table.readUInt32LE(at + 4);
      if (high === 0 && low === 0) return 'parent';
      const state = high >>> 28;
      if (state === SE_GRAIN.unmapped || state === SE_GRAIN.zero) return 'zero';
      if (state !== SE_GRAIN.stored) return 'lost';
      // The grain's number is rotated: its lowest 12 bits come just below the state.
      const index = ((high & 0xffff) * 2 ** 32 + low) * 2 ** 12 + ((high >>> 16) & 0xfff);
      return (header.grainsAt + index * grain) * SECTOR;
    },
    qemuIncompatible: grain !== QEMU_SE.grain || tableLength !== QEMU_SE.tableLength,
  };
}
