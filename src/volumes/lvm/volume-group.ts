// The logical volumes of a group. Each is a row of segments, which lie on physical volumes or on other logical ones.
import { damaged, unsupported } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { SECTOR } from '../../base/units.js';
import { pause } from '../../disk/io.js';
import { groupBy } from '../raid/members.js';
import { absent, copiesOfOne, joined, partOf, rangeOf, volumeOf, type Part } from '../raid/part.js';
import type { Member, Volume } from '../system.js';
import { idOf, type GroupMetadata, type PhysicalVolume } from './physical-volume.js';
import { typeOf, type Scope } from './scope.js';
import { buildSegment } from './segments.js';
import { snapshotOf } from './snapshot.js';
import type { Section } from './text.js';

/** A thin volume on a cached RAID that is being moved has six. */
const MAX_LAYERS = 12;
/** Segments, and the stripes and legs that they list. */
const MAX_AREAS = 131_072;
/** These hold the data of other volumes, and have none to show. */
const POOLS = ['thin-pool', 'cache-pool', 'vdo-pool'];

const areaCountOf = (segment: Section): number =>
  ['stripes', 'mirrors', 'raids', 'raid0_lvs'].reduce((sum, key) => sum + segment.list(key).length / 2, 1);

const byName = (sections: Section[]): Map<string, Section> => new Map(sections.map((one) => [one.name, one]));

export class VolumeGroup {
  readonly #extent: number;
  readonly #physical: Map<string, Section>;
  readonly #logical: Map<string, Section>;
  readonly #built = new Map<string, Promise<Part>>();
  /** For each volume that is built, how many lie below it. */
  readonly #layers = new Map<string, number>();
  readonly #away: Set<Member>;

  constructor(
    private readonly metadata: GroupMetadata,
    private readonly present: PhysicalVolume[],
  ) {
    this.#extent = metadata.group.number('extent_size') * SECTOR;
    this.#physical = byName(metadata.group.sections('physical_volumes'));
    this.#logical = byName(metadata.group.sections('logical_volumes'));
    const lost = new Set([...this.#physical.values()].filter((one) => one.hasFlag('MISSING')).map(idOf));
    // A crash can leave a disk one version behind.
    const away = present.filter(
      (one) => lost.has(one.id) || (one.metadata && one.metadata.sequence + 1 < metadata.sequence),
    );
    this.#away = new Set(away.map(({ member }) => member));
  }

  async volumes(signal: AbortSignal): Promise<Volume[]> {
    const all = [...this.#logical.values()];
    const segments = all.flatMap((volume) => volume.sections());
    const areas = segments.reduce((sum, segment) => sum + areaCountOf(segment), 0);
    if (areas > MAX_AREAS) throw unsupported(`its group has more than ${MAX_AREAS} segments and stripes`);
    // A classic snapshot is listed under a number, and goes by the name of the volume that stores its chunks.
    const snapshots = segments.filter((segment) => typeOf(segment) === 'snapshot');
    const stored = groupBy(snapshots, (one) => one.text('cow_store', ''));
    const merging = snapshots.filter((one) => one.has('merging_store'));
    const mergingInto = groupBy(merging, (one) => one.text('origin'));
    const mergingFrom = new Set(merging.map((one) => one.text('merging_store')));
    const volumes: Volume[] = [];
    for (const volume of all) {
      await pause(signal);
      const [snapshot] = stored.get(volume.name) ?? mergingInto.get(volume.name) ?? [];
      const [first] = volume.sections();
      const isListed = first && volume.hasFlag('VISIBLE') && ![...POOLS, 'snapshot'].includes(typeOf(first));

      if (snapshot || (isListed && !mergingFrom.has(volume.name)))
        volumes.push(await this.#volumeOf(volume, snapshot));
    }
    return volumes;
  }

  #volumeOf(volume: Section, snapshot?: Section): Promise<Volume> {
    const { group, id } = this.metadata;
    const segments = snapshot ? [snapshot] : volume.sections();
    const kinds = segments.map((one) =>
      typeOf(one) === 'striped' && one.number('stripe_count', 1) === 1 ? 'linear' : typeOf(one),
    );
    const origin = segments.flatMap((one) =>
      ['snapshot', 'thin'].includes(typeOf(one)) ? one.text('origin', '') : [],
    )[0];
    const uuid = volume.text('id');
    const facts: Volume['facts'] = [
      ['UUID', uuid],
      ['Group UUID', id],
    ];
    if (origin && origin !== volume.name) facts.push(['Snapshot of', `${group.name}/${origin}`]);
    const heading = {
      name: `${group.name}/${volume.name}`,
      description: printable(`LVM ${[...new Set(kinds)].join(' and ')} volume`),
      members: this.present.map(({ member }) => member),
      aliases: [uuid],
      facts,
    };
    const scope = this.#scopeBelow([]);
    return volumeOf(heading, () => (snapshot ? snapshotOf(snapshot, scope) : scope.part(volume.name)));
  }

  /** `path` names the volumes that wait for whatever is built in the scope. */
  #scopeBelow(path: string[]): Scope {
    return {
      extent: this.#extent,
      volume: (name) => this.#section(name),
      part: async (name) => {
        const physical = !this.#logical.has(name) && this.#physical.get(name);
        return physical ? this.#physicalPart(physical) : this.#logicalPart(name, path);
      },
      wasAway: ({ members }) => members.some((member) => this.#away.has(member)),
    };
  }

  async #logicalPart(name: string, path: string[]): Promise<Part> {
    if (path.includes(name)) throw damaged(`${name} is made of itself`);
    const below = (): number => this.#layers.get(name) ?? 0;
    if (path.length + below() >= MAX_LAYERS) throw unsupported(`it has more than ${MAX_LAYERS} layers`);
    if (!this.#built.has(name)) this.#built.set(name, this.#build(name, this.#scopeBelow([...path, name])));
    const part = await this.#built.get(name)!;
    const above = path.at(-1);
    if (above !== undefined) this.#layers.set(above, Math.max(this.#layers.get(above) ?? 0, below() + 1));
    return part;
  }

  #section(name: string): Section {
    const volume = this.#logical.get(name);
    if (!volume) throw damaged(`its LVM metadata lacks the volume ${name}`);
    return volume;
  }

  /** Its extents. */
  #physicalPart(physical: Section): Part {
    const size = physical.number('pe_count') * this.#extent;
    const id = idOf(physical);
    const [found, twin] = this.present.filter((one) => one.id === id);
    if (!found) return absent(size, `the physical volume ${physical.text('id')} is missing`);
    if (twin) throw copiesOfOne('physical volume', found.member, twin.member);
    return rangeOf(partOf(found.member), physical.number('pe_start') * SECTOR, size);
  }

  async #build(name: string, scope: Scope): Promise<Part> {
    const segments = this.#section(name).sections();
    segments.sort((a, b) => a.number('start_extent') - b.number('start_extent'));
    const parts: Part[] = [];
    let end = 0;
    for (const segment of segments) {
      if (segment.number('start_extent') !== end)
        throw damaged(`the segments of ${name} overlap or leave a gap`);
      parts.push(await buildSegment(segment, scope));
      end += segment.number('extent_count');
    }
    return joined(parts);
  }
}
