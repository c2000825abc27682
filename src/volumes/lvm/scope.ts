// What the builders of segments know of their volume group.
import { damaged } from '../../base/error.js';
import { SECTOR } from '../../base/units.js';
import { checkChunk } from '../raid/array.js';
import { missing, rangeOf, type Part } from '../raid/part.js';
import { isCount, type Section } from './text.js';

export interface Scope {
  /** In bytes. */
  extent: number;
  volume(name: string): Section;
  /** A logical volume, or the extents of a physical one. Await each before asking for the next: loops are found so. */
  part(name: string): Promise<Part>;
  /** Whether the group has been changed without one of the part's disks. */
  wasAway(part: Part): boolean;
}

/** A segment's type may be followed by flags. */
export const typeOf = (segment: Section): string => segment.text('type').split('+')[0]!;

export const sizeOf = (segment: Section, scope: Scope): number =>
  segment.number('extent_count') * scope.extent;

export const chunkOf = (segment: Section, key: string): number => checkChunk(segment.number(key) * SECTOR);

/** `length` bytes of each volume in a list of names and first extents. */
export async function areasOf(list: unknown[], length: number, scope: Scope): Promise<Part[]> {
  const areas: Part[] = [];
  for (let at = 0; at === 0 || at < list.length; at += 2) {
    const [name, first] = list.slice(at, at + 2);
    if (typeof name !== 'string' || !isCount(first))
      throw damaged('its LVM metadata has a malformed list of areas');
    areas.push(rangeOf(await scope.part(name), first * scope.extent, length));
  }
  return areas;
}

/** A volume that holds a map, without which nothing can be read. */
export async function neededPart(name: string, scope: Scope): Promise<Part> {
  const part = await scope.part(name);
  if (part.gaps && part.members.length === 0) throw missing(part.gaps);
  return part;
}

/** The only segment of a pool. */
export function poolOf(name: string, scope: Scope): Section {
  const [segment] = scope.volume(name).sections();
  if (!segment) throw damaged(`the pool ${name} has no segment`);
  return segment;
}
