import { printable } from '../base/text.js';
import { formatSize } from '../base/units.js';
import { SNAPSHOT_EXTRA } from '../formats/qcow2/layout.js';
import type { Snapshot } from '../formats/qcow2/metadata/snapshots.js';

function formatVmClock(nanoseconds: bigint): string {
  const milliseconds = Number(nanoseconds / 1_000_000n);
  const hours = String(Math.floor(milliseconds / 3_600_000)).padStart(2, '0');
  return hours + new Date(milliseconds % 3_600_000).toISOString().slice(13, 23);
}

function localTime(seconds: number): string {
  const date = new Date(seconds * 1000);
  return new Date(date.getTime() - date.getTimezoneOffset() * 60_000)
    .toISOString()
    .slice(0, 19)
    .replace('T', ' ');
}

/** The size of the saved machine. The older field holds 0 from 4 GiB on. */
export function stateSizeOf({ stateSize, extra }: Snapshot): number {
  return extra.length >= SNAPSHOT_EXTRA.size ? SNAPSHOT_EXTRA.read(extra).stateSize : stateSize;
}

/** In qemu-img's columns, which scripts cut. */
export function snapshotTable(snapshots: Snapshot[]): string {
  const row = (id: string, name: string, size: string, date: string, time: string): string =>
    `${id.padEnd(9)} ${name.padEnd(16)} ${size.padStart(8)}${date.padStart(20)}${time.padStart(13)}`;
  const rows = snapshots.map((snapshot) => {
    const { id, name, seconds, guestClock } = snapshot;
    const size = formatSize(stateSizeOf(snapshot));
    return row(printable(id), printable(name), size, localTime(seconds), formatVmClock(guestClock));
  });
  return ['Snapshot list:', row('ID', 'TAG', 'VM SIZE', 'DATE', 'VM CLOCK'), ...rows].join('\n');
}
