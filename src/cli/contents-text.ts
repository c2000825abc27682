// What `info` says of the partitions and volumes on a disk. It says nothing where it knows of none.
import { printable } from '../base/text.js';
import { formatSize } from '../base/units.js';
import { describeHeld, describeTable, type Contents } from '../volumes/partitions/contents.js';
import { describeVolume, type VolumeSignature } from '../volumes/probe/index.js';

export function contentsLines({ table, volume, partitions, warnings, failure }: Contents): string[] {
  const lines = [
    ...(volume ? [`holds: ${describeVolume(volume)}`] : []),
    ...(table ? [`partition table: ${describeTable(table)}`] : []),
    ...partitions.flatMap((partition) => [
      `partition ${partition.number}: ${formatSize(partition.length)} at byte ${partition.offset} (${partition.description})`,
      `    holds: ${describeHeld(partition)}`,
    ]),
    ...warnings.map((warning) => `warning: ${warning}`),
    ...(failure ? [`not read: ${failure.reason}`] : []),
  ];
  return lines.length > 0 ? ['Contents:', ...lines.map((line) => `    ${printable(line)}`)] : [];
}

function volumeJson(volume?: VolumeSignature): object | undefined {
  return volume && { type: volume.type, name: volume.name, label: volume.label };
}

export function contentsJson({
  table,
  volume,
  partitions,
  warnings,
  truncation,
}: Contents): object | undefined {
  if (!table && !volume) return undefined;
  return {
    volume: volumeJson(volume),
    'partition-table': table?.scheme,
    'sector-size': table?.sectorSize,
    partitions: partitions.map(({ number, offset, length, description, volume, unread }) => ({
      ...{ number, offset, size: length, description },
      ...{ volume: volumeJson(volume), unread },
    })),
    warnings: truncation ? [truncation, ...warnings] : warnings,
  };
}
