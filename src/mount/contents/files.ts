// The files that a mount shows, and their names.
import { fromBytes, slice } from '../../disk/compose.js';
import { misuse } from '../../disk/error.js';
import type { Log } from '../../disk/report.js';
import { printable } from '../../disk/text.js';
import type { TreeEntry } from '../../disk/tree.js';
import { formatSize } from '../../disk/units.js';
import { chainOf, type OpenLayer } from '../../stack/chain.js';
import { VIEWS } from '../../views/table.js';
import { stemOf, type ViewFiles } from '../../views/view.js';
import type { MountedDisk } from './disk.js';
import { takesWrites, type MountOptions } from '../request/options.js';
import type { MountState } from './identity.js';

/** Leaves room for an extension within the 255 bytes of a file name. */
const LONGEST_STEM = 240;

type Section = [title: string, facts: [name: string, value: string][]];

function stemFrom({ name }: OpenLayer): string {
  return Buffer.from(stemOf(name)).toString('utf8', 0, LONGEST_STEM);
}

function sizeText(bytes: number): string {
  return `${bytes} bytes (${formatSize(bytes)})`;
}

function layerSection(layer: OpenLayer, index: number): Section {
  const { label, format, variant, disk, facts = [] } = layer;
  const kind = variant ? `${format} (${variant})` : format;
  return [`Layer ${index + 1}: ${label}`, [['Format', kind], ['Size', sizeText(disk.size)], ...facts]];
}

function render(sections: Section[]): Buffer {
  const lines = sections.flatMap(([title, facts]) => [
    title,
    ...facts.map(([name, value]) => `  ${name}: ${value}`),
    '',
  ]);
  return Buffer.from(lines.map(printable).join('\n'));
}

export async function filesOf(
  { image, layer }: MountedDisk,
  { uuid, store }: MountState,
  options: MountOptions,
  log: Log,
): Promise<ViewFiles> {
  const { out = 'raw' } = options;
  const { extension, load } = VIEWS[out];
  const name = options.name ?? stemFrom(image) + extension;
  const stem = stemOf(name);
  const { disk } = layer;
  const view = (await load())({ disk, name, uuid, store, log });
  const entries: TreeEntry[] = [...view.entries];
  const chain = chainOf(layer);
  const summary: Section[1] = [
    ['View', out],
    ['Size', sizeText(disk.size)],
    ['UUID', uuid],
    ['Writes', takesWrites(options) ? `go to ${layer.label}` : 'refused'],
  ];
  const sections: Section[] = [[name, summary], ...chain.map(layerSection)];

  if (options.partitions) {
    const { findPartitions } = await import('../../views/partitions/index.js');
    const found = await findPartitions(disk, chain.find(({ sectorSize }) => sectorSize)?.sectorSize, log);
    for (const { number, offset, length, description } of found) {
      const window = { of: view.data.of, offset: view.data.offset + offset };
      entries.push({ name: `${stem}.p${number}`, disk: slice(disk, offset, length), window });
      sections.push([
        `${stem}.p${number}`,
        [
          ['Kind', description],
          ['Offset', `${offset}`],
          ['Size', sizeText(length)],
        ],
      ]);
    }
  }
  entries.push({ name: `${stem}.info`, disk: fromBytes(render(sections)) });

  const names = new Set(entries.map((entry) => entry.name));
  if (names.size < entries.length)
    throw misuse(`the name ${printable(name)} is needed for another file of the mount`);
  const alias = options.linkParentName && image.parent && image.parent.name + extension;
  if (alias && !names.has(alias)) entries.push({ name: alias, target: name });
  return { ...view, entries };
}
