// The partitions of a mounted disk, for their files and for the .info file.
import type { Log } from '../base/report.js';
import { describeHeld, describeTable, readContents, type Contents } from '../volumes/partitions/contents.js';
import { describeVolume } from '../volumes/probe/index.js';
import type { OpenLayer } from '../open/chain.js';
import { sizeText, type Section } from './info-file.js';

/** How long a mount waits for what only its .info file shows. A far partition can be slow to reach. */
const PATIENCE_MS = 2000;

function whyNoPartitions({ table, volume }: Contents): string {
  if (table) return `its partition table (${table.scheme}) lists none`;
  return volume
    ? `the whole disk is one volume (${describeVolume(volume)})`
    : 'the disk has no partition table of a known kind';
}

/** Unless the partitions are `wanted` as files, only a truncated disk draws a warning, and nothing fails. */
export async function contentsOf(layer: OpenLayer, wanted: boolean, log: Log): Promise<Contents> {
  const contents = await readContents(layer, wanted ? undefined : PATIENCE_MS);
  const warn = (message: string): void => log.warn({ event: 'partitions' }, message);
  if (contents.truncation) warn(contents.truncation);
  if (!wanted) return contents;
  if (contents.failure) throw contents.failure;
  contents.warnings.forEach(warn);
  if (contents.partitions.length === 0) warn(`--partitions adds no files: ${whyNoPartitions(contents)}`);
  return contents;
}

/** For a view of a hard disk that is meant for a hypervisor. `label` is the image's. */
export async function hintAtTable(
  layer: OpenLayer,
  contents: Contents,
  label: string,
  log: Log,
): Promise<void> {
  const { table, volume } = contents;
  if (table || !volume || (await import('../open/added-mbr.js')).obstacleIn(layer, contents)) return;
  log.warn(
    { event: 'partitions' },
    `${label} is a bare volume (${volume.name}), which few guests boot or find as a hard disk; --add-mbr gives it a partition table`,
  );
}

/** `titleOf` names a partition by its number. */
export function contentsSections(contents: Contents, titleOf: (number: number) => string): Section[] {
  const { table, volume, partitions, warnings, truncation, failure } = contents;
  const facts: Section[1] = [];
  if (volume) facts.push(['Holds', describeVolume(volume)]);
  if (table) facts.push(['Partition table', describeTable(table)]);
  if (failure) facts.push(['Not read', failure.reason]);
  for (const warning of truncation ? [truncation, ...warnings] : warnings) facts.push(['Warning', warning]);
  if (facts.length === 0) return [];
  return [
    ['Contents', facts],
    ...partitions.map((partition): Section => [
      titleOf(partition.number),
      [
        ['Kind', partition.description],
        ['Offset', `${partition.offset}`],
        ['Size', sizeText(partition.length)],
        ['Holds', describeHeld(partition)],
      ],
    ]),
  ];
}
