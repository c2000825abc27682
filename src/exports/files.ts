// The files that a mount shows, and their names.
import { fromBytes, slice } from '../disk/compose.js';
import { misuse } from '../base/error.js';
import { silentLog } from '../base/report.js';
import { printable } from '../base/text.js';
import type { TreeEntry } from './tree.js';
import { chainOf, type OpenLayer } from '../open/chain.js';
import { findGeometry, geometryFacts } from '../open/geometry.js';
import type { Session } from '../open/session.js';
import { findFloppy } from '../open/medium.js';
import { sectorMisfit } from '../volumes/partitions/contents.js';
import type { VolumeNode } from '../volumes/tree.js';
import { VIEWS } from './views/table.js';
import { stemOf, type ViewFiles } from './views/view.js';
import { takesWrites, type DiskOptions } from './request.js';
import type { Identity } from './identity.js';
import { layerSection, render, sizeText, type Section } from './info-file.js';
import { warnOfMisleadingName } from './name.js';
import { contentsOf, contentsSections, hintAtTable } from './partitions.js';

/** Leaves room for an extension within the 255 bytes of a file name. */
const LONGEST_STEM = 240;

function stemFrom({ name }: OpenLayer): string {
  return Buffer.from(stemOf(name)).toString('utf8', 0, LONGEST_STEM);
}

export async function filesOf(
  image: OpenLayer,
  layer: OpenLayer,
  { uuid, version, store }: Identity,
  options: DiskOptions,
  { log, hasRemoteSource, quota }: Session,
  nodes?: VolumeNode[],
): Promise<ViewFiles> {
  warnOfMisleadingName(options, log);
  const { out = 'raw' } = options;
  const { extension, load } = VIEWS[out];
  const name = options.name ?? stemFrom(image) + extension;
  const stem = stemOf(name);
  const { disk } = layer;
  const chain = chainOf(layer);
  const isContainer = out !== 'raw' && out !== 'dmg';
  // Raw bytes state no geometry, so a doubt about it is worth no warning.
  const geometry = await findGeometry(disk, chain, isContainer ? log : silentLog, options.geometry);
  const view = (await load())({
    disk,
    name,
    uuid,
    version,
    geometry,
    givenGeometry: options.geometry,
    remote: hasRemoteSource,
    store,
    log,
    quota,
  });
  const isFloppy = (await findFloppy(disk, chain)) !== undefined;
  const entries: TreeEntry[] = view.entries.map((entry) =>
    isFloppy && 'disk' in entry && entry.disk === disk ? { ...entry, isFloppy } : entry,
  );
  const summary: Section[1] = [
    ['View', out],
    ['Size', sizeText(disk.size)],
    ...geometryFacts(geometry, disk.size, view.ownGeometry),
    ['UUID', uuid],
    ['Writes', takesWrites(options) ? `go to ${layer.label}` : 'refused'],
  ];
  const sections: Section[] = [[name, summary], ...chain.map(layerSection)];

  const { partitions = false } = options;
  const contents = await contentsOf(layer, partitions, log);
  const misfit = isContainer && sectorMisfit(contents, out);
  if (misfit)
    log.warn(
      { event: 'partitions' },
      `${image.label}: ${misfit}; use --out raw, and give the drive that sector size`,
    );
  if (isContainer && !isFloppy) await hintAtTable(layer, contents, image.label, log);
  const nameOf = (number: number): string => (partitions ? `${stem}.p${number}` : `Partition ${number}`);
  sections.push(...contentsSections(contents, nameOf));
  for (const { number, offset, length } of partitions ? contents.partitions : []) {
    const window = { ...view.data, offset: view.data.offset + offset };
    entries.push({ name: nameOf(number), disk: slice(view.guest ?? disk, offset, length), window });
  }
  if (nodes) {
    const { folders, section } = (await import('./volumes.js')).volumeFiles(nodes, options, log);
    entries.push(...folders);
    sections.push(section);
  }
  entries.push({ name: `${stem}.info`, disk: fromBytes(render(sections)), isText: true });

  const names = new Set(entries.map((entry) => entry.name));
  if (names.size < entries.length)
    throw misuse(`the name ${printable(name)} is needed for another file of the mount`);
  const alias = options.linkParentName && image.parent && image.parent.name + extension;
  if (alias && !names.has(alias)) entries.push({ name: alias, target: name });
  return { ...view, entries };
}
