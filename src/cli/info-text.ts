// What `info` prints. The lines and fields that qemu-img has too are in its words, since scripts look for them.
import { printable } from '../base/text.js';
import { alignUp, formatSize, SECTOR } from '../base/units.js';
import { SNAPSHOT_EXTRA } from '../formats/qcow2/layout.js';
import type { Snapshot } from '../formats/qcow2/metadata/snapshots.js';
import { formatNamed } from '../formats/table.js';
import type { ChainInfo, FileInfo, ImageInfo } from '../commands/inspect/info/index.js';
import { geometryFacts } from '../open/geometry.js';
import { treeJson, treeLines } from '../volumes/describe.js';
import { contentsJson, contentsLines } from './contents-text.js';
import { snapshotTable, stateSizeOf } from './snapshot-table.js';

const BILLION = 1_000_000_000n;
const INSTRUCTION_COUNT_SIZE = 8;
/** A deeper chain is not indented further. */
const MOST_INDENTS = 12;

function qemuName(format: string): string {
  return formatNamed(format)?.qemu ?? format;
}

function snapshotJson(snapshot: Snapshot): object {
  const { id, name, seconds, nanoseconds, guestClock, extra } = snapshot;
  const counted = extra.length >= SNAPSHOT_EXTRA.size + INSTRUCTION_COUNT_SIZE;
  const count = counted ? Number(extra.readBigInt64BE(SNAPSHOT_EXTRA.size)) : -1;
  return {
    ...{ id, name, 'date-sec': seconds, 'date-nsec': nanoseconds },
    'vm-clock-sec': Number(guestClock / BILLION),
    'vm-clock-nsec': Number(guestClock % BILLION),
    'vm-state-size': stateSizeOf(snapshot),
    icount: count < 0 ? undefined : count,
  };
}

function childJson({ role, name, protocol, size, diskSize }: FileInfo): object {
  const info = {
    children: [],
    filename: name,
    format: protocol,
    'virtual-size': alignUp(size, SECTOR),
    'actual-size': diskSize,
    'dirty-flag': false,
    'format-specific': protocol === 'file' ? { type: 'file', data: {} } : undefined,
  };
  return { name: role, info };
}

export function infoJson(image: ImageInfo): object {
  const { format, backing, snapshots, specific, facts = [] } = image;
  const own = !formatNamed(format)?.qemu && facts.length > 0;
  const data = specific ?? (own ? { facts: facts.map(([name, value]) => ({ name, value })) } : undefined);
  return {
    filename: image.name,
    format: qemuName(format),
    'virtual-size': alignUp(image.size, SECTOR),
    'actual-size': image.diskSize,
    'cluster-size': image.blockSize,
    'dirty-flag': image.dirty ?? false,
    'backing-filename': backing?.name,
    'full-backing-filename': image.parentName,
    'backing-filename-format': backing?.format && qemuName(backing.format),
    snapshots: snapshots?.length ? snapshots.map(snapshotJson) : undefined,
    'format-specific': data && { type: format, data },
    // qemu-img lists the image's own file last.
    children: image.files.map(childJson).reverse(),
    contents: image.contents && contentsJson(image.contents),
    volumes: image.volumes && treeJson(image.volumes),
  };
}

function described(image: ImageInfo): string {
  const { name, size, diskSize, backing, parentName, snapshots = [], specific = {}, facts = [] } = image;
  const lines = (indent: string, pairs: [string, unknown][]): string[] =>
    pairs.flatMap(([key, value]) =>
      value === undefined ? [] : printable(`${indent}${key}: ${String(value)}`),
    );
  const geometry = image.geometry ? geometryFacts(image.geometry, size) : [];
  const moved = backing?.name === parentName ? '' : ` (actual path: ${parentName})`;
  const settings = Object.entries(image.format === 'qcow2' ? specific : {})
    .filter(([key]) => key !== 'bitmaps')
    .map(([key, value]): [string, unknown] => [key.replaceAll('-', ' '), value]);
  const bitmaps = (specific.bitmaps ?? []).map(({ name, granularity, flags }): [string, unknown] => [
    `bitmap ${name}`,
    `granularity ${granularity}, ${flags.includes('auto') ? 'enabled' : 'disabled'}${flags.includes('in-use') ? ', in use' : ''}`,
  ]);
  const more = lines('    ', [
    ['variant', settings.length ? undefined : image.variant],
    ...settings,
    ...bitmaps,
    ...facts,
  ]);
  return [
    ...lines('', [
      ['image', name],
      ['file format', qemuName(image.format)],
      ['virtual size', `${formatSize(size)} (${size} bytes)`],
      ['disk size', diskSize === undefined ? 'unavailable' : formatSize(diskSize)],
      ['cluster_size', image.blockSize],
      ...geometry.map(([key, value]): [string, string] => [key.replace('Geometry', 'geometry'), value]),
      ['cleanly shut down', image.dirty ? 'no' : undefined],
      ['backing file', backing && backing.name + moved],
      ['backing file format', backing?.format],
    ]),
    ...(snapshots.length > 0 ? [snapshotTable(snapshots)] : []),
    ...(more.length > 0 ? ['Format specific information:', ...more] : []),
    ...(image.contents ? contentsLines(image.contents) : []),
    ...(image.volumes ? ['Volumes:', ...treeLines(image.volumes).map((line) => `    ${line}`)] : []),
  ].join('\n');
}

function tree({ images, failure }: ChainInfo): string {
  const rows = images.map(({ name, format, size, diskSize, files }) => {
    const space = diskSize === undefined ? ', remote' : `, ${formatSize(diskSize)} on disk`;
    // The overlay of an ephemeral mount has no file to show.
    return `${name}  (${format}, ${formatSize(size)}${files.length > 0 ? space : ''})`;
  });
  if (failure) rows.push(`${images.at(-1)!.parentName}  (not opened: ${failure.reason})`);
  const branch = (depth: number): string =>
    depth ? `${'   '.repeat(Math.min(depth - 1, MOST_INDENTS))}└─ ` : '';
  return ['Chain:', ...rows.map((row, depth) => `    ${branch(depth)}${printable(row)}`)].join('\n');
}

/** The top image in full, or `all` of them, and then the chain. */
export function infoTree(chain: ChainInfo, all = false): string {
  const { images } = chain;
  return [
    ...(all ? images : images.slice(0, 1)).map(described),
    ...(images[0]!.backing ? [tree(chain)] : []),
  ].join('\n\n');
}
