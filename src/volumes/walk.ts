// Opens sets of members until nothing more is found. Complete sets come first. Then a terminal is asked for the keys
// that are lacking, and only then is an incomplete set opened, since each step may bring the member that it lacks.
import { explain, hasCode, throwIfServerFailed, unsupported } from '../base/error.js';
import { joinAll, pause } from '../disk/io.js';
import { Keys, type Attempt } from '../sources/keyring.js';
import type { SourceContext } from '../sources/source.js';
import { surveyOf } from './survey.js';
import {
  obstacleFrom,
  type Keyring,
  type Member,
  type Obstacle,
  type Volume,
  type VolumeSet,
} from './system.js';
import { SYSTEMS, type SystemEntry } from './table.js';
import { nameNodes, plainNameOf, type VolumeNode } from './tree.js';

/** A volume can be made to hold itself. */
const MAX_DEPTH = 16;
const MAX_VOLUMES = 4096;
const SURVEYS_AT_ONCE = 16;
const TIMES_TO_ASK = 3;

export interface WalkOptions {
  /** Whether a terminal may be asked for a key, given what has been found. By default it is not. */
  shouldAsk?(nodes: VolumeNode[]): boolean;
}

/** A set that gave no disk, and may yet give one. */
interface Shelved {
  system: SystemEntry;
  set: VolumeSet;
  volumes: Volume[];
  /** How many nodes there were then. */
  seen: number;
  wasAsked: boolean;
}

const areAll = (volumes: Volume[], ...states: Obstacle['state'][]): boolean =>
  volumes.length > 0 && volumes.every((one) => !one.disk && states.includes(one.obstacle.state));

/** What stands for the volumes of members that cannot be understood. */
function failed({ name }: SystemEntry, members: Member[], error: unknown): Volume {
  return { name, isRelative: true, description: name, members, obstacle: obstacleFrom(error) };
}

class Walk {
  readonly nodes: VolumeNode[] = [];
  readonly #nodeOf = new Map<Member, VolumeNode>();
  /** For each system, the members that bear it and are in no set that was opened. */
  readonly #waiting = new Map(SYSTEMS.map((system) => [system, new Set<Member>()]));
  readonly #shelf = new Set<Shelved>();
  readonly #attempts: Attempt<unknown>[] = [];
  readonly #keys: Keys;

  constructor(
    private readonly context: SourceContext,
    private readonly options: WalkOptions,
  ) {
    this.#keys = new Keys(context);
  }

  async run(disks: Member[]): Promise<void> {
    await this.#keys.files();
    await this.#add(
      disks.map((member) => ({
        name: member.name,
        fileName: member.name,
        parents: [],
        depth: 0,
        member,
        isDecrypted: false,
      })),
    );
    while (
      (await this.#openSets(true)) ||
      (await this.#ask()) ||
      (await this.#openSets(false)) ||
      this.#unshelve()
    );
    for (const { system, volumes } of this.#shelf) await this.#addVolumes(system, volumes);
    for (const attempt of this.#attempts) await this.#keys.tryUnused(attempt);
    nameNodes(this.nodes);
  }

  /** Members are surveyed together, since each may be far away. */
  async #add(nodes: VolumeNode[], from?: SystemEntry): Promise<void> {
    if (this.nodes.push(...nodes) > MAX_VOLUMES) throw unsupported(`it has more than ${MAX_VOLUMES} volumes`);
    const open = nodes.filter(({ member }) => member);
    for (let first = 0; first < open.length; first += SURVEYS_AT_ONCE) {
      await pause(this.context.signal);
      const batch = open.slice(first, first + SURVEYS_AT_ONCE);
      await joinAll(batch.map(async (node) => (node.contents = await surveyOf(node.member!))));
    }
    for (const node of open) {
      this.#nodeOf.set(node.member!, node);
      for (const [system, members] of this.#waiting) {
        if (system.bears(node.contents!) && !(system === from && node.volume!.isFlat))
          members.add(node.member!);
      }
    }
  }

  #nodeFor(volume: Volume, { name: system }: SystemEntry): VolumeNode {
    const parents = [...new Set(volume.members)].map((member) => this.#nodeOf.get(member)!);
    const depth = Math.max(...parents.map((parent) => parent.depth)) + 1;
    if (depth > MAX_DEPTH) throw unsupported(`its volumes are nested more than ${MAX_DEPTH} deep`);
    const isDecrypted = Boolean(volume.disk && volume.decrypted) || parents.some((one) => one.isDecrypted);
    const node = { parents, depth, system, volume, isDecrypted };
    const name = plainNameOf(node);
    const { disk, sectorSize = volume.members[0]?.sectorSize } = volume;
    if (disk) this.context.defer(() => disk.close());
    const member = disk && { name, disk, sectorSize, isPartition: system === 'partition' };
    return { ...node, name, fileName: name, member };
  }

  #addVolumes(system: SystemEntry, volumes: Volume[]): Promise<void> {
    return this.#add(
      volumes.map((volume) => this.#nodeFor(volume, system)),
      system,
    );
  }

  #rethrowUnlessDamage(error: unknown): void {
    this.context.signal.throwIfAborted();
    throwIfServerFailed(error);
    if (hasCode(error, 'ECANCELED')) throw error;
  }

  /** If the members cannot be sorted together, each is tried alone, so that a damaged one hides no other. */
  async #setsOf(system: SystemEntry, members: Member[]): Promise<VolumeSet[]> {
    const { setsAmong } = await system.load();
    try {
      return await setsAmong(members);
    } catch (error) {
      this.#rethrowUnlessDamage(error);
      for (const member of members) {
        const failure = await setsAmong([member]).then(() => undefined, explain);
        if (failure) return [{ members: [member], complete: true, open: () => Promise.reject(failure) }];
      }
      return [{ members, complete: true, open: () => Promise.reject(error) }];
    }
  }

  /** Opens the complete sets of one system, or one incomplete set. Returns whether there was any. */
  async #openSets(complete: boolean): Promise<boolean> {
    for (const [system, waiting] of this.#waiting) {
      if (waiting.size === 0) continue;
      const all = await this.#setsOf(system, [...waiting]);
      const sets = complete ? all.filter((set) => set.complete) : all.slice(0, 1);
      for (const set of sets) await this.#open(system, set, false);
      if (sets.length > 0) return true;
    }
    return false;
  }

  async #open(system: SystemEntry, set: VolumeSet, asks: boolean): Promise<void> {
    for (const member of set.members) this.#waiting.get(system)!.delete(member);
    const keys: Keyring = {
      unlock: async (name, attempt) => {
        const opened = await (asks
          ? this.#keys.ask(name, attempt, TIMES_TO_ASK)
          : this.#keys.tryKnown(attempt));
        if (opened !== undefined) this.#attempts.push(attempt);
        return opened;
      },
    };
    const blanks = this.nodes.flatMap(({ member, contents }) =>
      member && !contents!.table && !contents!.volume ? [member] : [],
    );
    const disks = this.nodes.flatMap(({ member, volume }) => (volume ? [] : [member!]));
    const { signal } = this.context;
    const volumes = await set.open({ keys, disks, blanks, signal }).catch((error: unknown) => {
      this.#rethrowUnlessDamage(error);
      return [failed(system, set.members, error)];
    });
    if (!areAll(volumes, 'locked', 'missing')) return this.#addVolumes(system, volumes);
    this.#shelf.add({ system, set, volumes, seen: this.nodes.length, wasAsked: asks });
  }

  async #ask(): Promise<boolean> {
    const locked = [...this.#shelf].find(({ volumes, wasAsked }) => !wasAsked && !areAll(volumes, 'missing'));
    if (!locked || !this.#keys.canAsk) return false;
    nameNodes(this.nodes);
    if (!this.options.shouldAsk?.(this.nodes)) return false;
    this.#shelf.delete(locked);
    await this.#open(locked.system, locked.set, true);
    return true;
  }

  /** Gives the sets that lacked a member another turn, if more have been found since. */
  #unshelve(): boolean {
    const stale = [...this.#shelf].filter(
      ({ volumes, seen }) => areAll(volumes, 'missing') && seen < this.nodes.length,
    );
    for (const shelved of stale) {
      this.#shelf.delete(shelved);
      for (const member of shelved.set.members) this.#waiting.get(shelved.system)!.add(member);
    }
    return stale.length > 0;
  }
}

/** The disks, and then every volume in them, each after those that hold it. The context closes the volumes. */
export async function findVolumes(
  disks: Member[],
  context: SourceContext,
  options: WalkOptions = {},
): Promise<VolumeNode[]> {
  const walk = new Walk(context, options);
  await walk.run(disks);
  return walk.nodes;
}
