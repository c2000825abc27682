// The volumes of a group of dynamic disks. A volume has components, a component columns, and a column extents.
import { damaged, unsupported } from '../../base/error.js';
import type { Range } from '../../disk/salvage.js';
import { assemble, checkChunk, MAX_MEMBERS } from '../raid/array.js';
import { allFrom } from '../raid/bitmap.js';
import { groupBy } from '../raid/members.js';
import { LEFT_SYMMETRIC } from '../raid/parity-layouts.js';
import { absent, copiesOfOne, joined, rangeOf, striped, volumeOf, type Part } from '../raid/part.js';
import type { Volume } from '../system.js';
import type { Component, Database, DiskExtent, VolumeRecord } from './database.js';
import type { DynamicDisk } from './dynamic-disk.js';

const LAYOUT = { striped: 1, spanned: 2, raid5: 3 };
/** The states in which all is in step. */
const SOUND = ['ACTIVE', 'CLEAN'];

export function volumesOf(database: Database, present: DynamicDisk[]): Promise<Volume[]> {
  const { sectorSize, groupGuid } = present[0]!;
  const componentsOf = groupBy(database.components, ({ volumeId }) => volumeId);
  const byComponent = groupBy(database.extents, ({ componentId }) => componentId);
  const extentsOf = ({ id }: Component): DiskExtent[] => byComponent.get(id) ?? [];
  const records = new Map(database.disks.map((disk) => [disk.id, disk]));
  const disksOf = ({ diskId }: DiskExtent): DynamicDisk[] =>
    present.filter(({ guid }) => guid === records.get(diskId)?.guid);

  function extentPart(extent: DiskExtent): Part {
    const [disk, twin] = disksOf(extent);
    const length = extent.sectors * sectorSize;
    if (!disk)
      return absent(
        length,
        `the dynamic disk ${records.get(extent.diskId)?.name ?? extent.diskId} is missing`,
      );
    if (twin) throw copiesOfOne('disk', disk.member, twin.member);
    return rangeOf(disk.data, extent.start * sectorSize, length);
  }

  function columnPart(extents: DiskExtent[]): Part {
    let end = 0;
    for (const { startInColumn, sectors } of extents) {
      if (startInColumn !== end) throw damaged('its extents overlap or leave a gap');
      end += sectors;
    }
    return joined(extents.map(extentPart));
  }

  function columnsOf(component: Component): DiskExtent[][] {
    const extents = extentsOf(component).toSorted((a, b) => a.startInColumn - b.startInColumn);
    const isSpanned = component.layout === LAYOUT.spanned;
    const columns = [...groupBy(extents, ({ column }) => (isSpanned ? 0 : column))].sort(([a], [b]) => a - b);
    const count = isSpanned ? 1 : component.columns;
    if (
      extents.length !== component.extentCount ||
      columns.length !== count ||
      columns.at(-1)?.[0] !== count - 1
    ) {
      throw damaged('its database lacks some of its extents');
    }
    if (count > MAX_MEMBERS) throw unsupported(`it has more than ${MAX_MEMBERS} columns`);
    return columns.map(([, own]) => own);
  }

  /** A disk whose database is older than another's has been away and missed writes. So may one without any. */
  function currentAmong(legs: DiskExtent[][]): boolean[] {
    const sequences = legs.map((extents) =>
      extents.flatMap(disksOf).map((disk) => disk.database?.sequence ?? -1),
    );
    const newest = sequences.flat().reduce((most, one) => Math.max(most, one), -1);
    return legs.map(
      (extents, index) =>
        extents.every(({ flags }) => flags === 0) && sequences[index]!.every((one) => one === newest),
    );
  }

  function componentPart(component: Component, unsynced: Range[]): Part {
    const columns = columnsOf(component);
    const parts = columns.map(columnPart);
    if (component.layout === LAYOUT.spanned) return parts[0]!;
    const chunk = checkChunk(component.chunkSectors * sectorSize);
    if (component.layout === LAYOUT.striped) return striped(parts, chunk);
    if (component.layout !== LAYOUT.raid5) throw unsupported(`it has the unknown layout ${component.layout}`);
    const legs = currentAmong(columns).map((isCurrent, index) => (isCurrent ? parts[index] : undefined));
    const legSize = Math.min(...parts.map(({ disk }) => disk.size));
    return assemble({ level: 5, layout: LEFT_SYMMETRIC, chunk, legs, legSize, unsynced });
  }

  function build({ componentCount, sectors, state }: VolumeRecord, components: Component[]): Part {
    if (components.length !== componentCount) throw damaged('its database lacks some of its components');
    const legSize = sectors * sectorSize;
    const unsynced = SOUND.includes(state) ? [] : allFrom(0);
    const parts = components.map((component) => componentPart(component, unsynced));
    if (parts.length === 1) return rangeOf(parts[0]!, 0, legSize);
    const legs = currentAmong(components.map(extentsOf)).map((isCurrent, index) =>
      isCurrent && SOUND.includes(components[index]!.state) ? parts[index] : undefined,
    );
    return assemble({ level: 1, legs, legSize, unsynced });
  }

  function kindOf([first, second]: Component[]): string {
    if (second) return 'mirrored';
    if (first?.layout === LAYOUT.striped) return 'striped';
    return first?.layout === LAYOUT.raid5 ? 'RAID 5' : first?.extentCount === 1 ? 'simple' : 'spanned';
  }

  return Promise.all(
    database.volumes.map((volume) => {
      const components = componentsOf.get(volume.id) ?? [];
      const facts: Volume['facts'] = [
        ['GUID', volume.guid],
        ['Group GUID', groupGuid],
      ];
      if (volume.letter) facts.push(['Drive letter', volume.letter]);
      const heading = {
        name: `${database.name}/${volume.name}`,
        aliases: [volume.name, volume.guid],
        description: `${kindOf(components)} dynamic volume`,
        members: present.map(({ member }) => member),
        facts,
      };
      return volumeOf(heading, () => build(volume, components));
    }),
  );
}
