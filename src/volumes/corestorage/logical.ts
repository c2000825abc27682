// Logical volumes, and the extents that each is made of.
import { damaged, unsupported } from '../../base/error.js';
import { struct } from '../../base/struct.js';
import { SECTOR } from '../../base/units.js';
import { slice } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { parseXml } from '../../codecs/xml.js';
import { gap } from '../gap.js';
import { patched, withoutEnd } from '../patched.js';
import { blockOf, newestFirst, TYPE, type Metadata } from './metadata.js';
import { valuesOf } from './plist.js';

const MAX_VOLUMES = 16;

const VOLUME = struct('LE', {
  extents: [72, 'big'],
  area: [112, 'big'],
  xmlAt: [128, 'u32'],
  xmlLength: [132, 'u32'],
});
const LIST = struct('LE', { count: [64, 'u32'], padding: [68, 4] });
const EXTENT = struct('LE', { start: [8, 'u64'], blocks: [16, 'u32'], place: [32, 'big'] });
const AREA = struct('LE', { place: [8, 'big'] });

export interface LogicalVolume {
  name: string;
  uuid: string;
  /** The UUID of the family, which has the keys. */
  family: string;
  size: number;
  /** Numbers of objects. Extents count from the start of the area, if there is one. */
  extents: bigint;
  area: bigint;
}

export function logicalVolumesOf({ objects }: Metadata): LogicalVolume[] {
  const volumes = new Map<string, LogicalVolume>();
  for (const { bytes } of [...objects.values()]
    .filter(({ type }) => type === TYPE.volume)
    .sort(newestFirst)) {
    const { extents, area, xmlAt, xmlLength } = VOLUME.read(bytes);
    const list = parseXml(bytes.subarray(xmlAt, xmlAt + xmlLength), 'the description of a volume');
    const valueOf = (key: string): string => valuesOf(list, `com.apple.corestorage.lv.${key}`)[0] ?? '';
    const [uuid, size] = [valueOf('uuid'), Number(valueOf('size'))];
    if (!Number.isSafeInteger(size) || size <= 0 || size % SECTOR !== 0)
      throw damaged("a volume's size is not valid");
    if (!volumes.has(uuid))
      volumes.set(uuid, {
        name: valueOf('name') || uuid,
        uuid,
        family: valueOf('familyUUID'),
        size,
        extents,
        area,
      });
  }
  if (volumes.size > MAX_VOLUMES) throw unsupported(`Core Storage has more than ${MAX_VOLUMES} volumes`);
  return [...volumes.values()];
}

/** Its bytes as they are stored. */
export function assemble(
  member: Disk,
  { objects, blockSize }: Metadata,
  volume: LogicalVolume,
): { disk: Disk; gaps?: string } {
  function entriesOf(id: bigint, type: number, size: number): Buffer[] {
    const object = objects.get(id);
    if (object?.type !== type) throw unsupported('its extents are not recorded in a plain list');
    const { count } = LIST.read(object.bytes);
    if (LIST.size + count * size > object.bytes.length) throw damaged('its list of extents is too long');
    return Array.from({ length: count }, (_, index) => object.bytes.subarray(LIST.size + index * size));
  }
  const areas = volume.area === 0n ? [] : entriesOf(volume.area, TYPE.area, AREA.size);
  if (areas.length > 1) throw unsupported('it lies in several areas');
  const base = areas[0] ? blockOf(AREA.read(areas[0]).place) : 0;
  const stored = withoutEnd(member);
  let [end, present] = [0, 0];
  const patches = entriesOf(volume.extents, TYPE.extents, EXTENT.size).map((bytes) => {
    const { start, blocks, place } = EXTENT.read(bytes);
    const [offset, length, at] = [start * blockSize, blocks * blockSize, (base + blockOf(place)) * blockSize];
    if (offset < end || !Number.isSafeInteger(at + length)) throw damaged('its extents make no sense');
    end = offset + length;
    present += Math.max(0, Math.min(length, volume.size - offset, member.size - at));
    return { offset, disk: slice(stored, at, length) };
  });
  return {
    disk: patched(gap(volume.size, 'no extent holds this part'), patches),
    gaps:
      present < volume.size ? 'parts of it lie in no extent, or past the end of the partition' : undefined,
  };
}
