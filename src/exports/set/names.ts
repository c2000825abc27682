// Where each disk of a set is shown, and where its overlay lies.
import { posix } from 'node:path';
import { shortDigest } from '../../open/backing/stamp.js';
import { folderKindOf } from '../../open/folders.js';
import { ownName } from '../../open/medium.js';
import type { SetMember } from '../../open/set.js';
import type { ViewName } from '../../options/view.js';
import { VIEWS } from '../views/table.js';
import { stemOf } from '../views/view.js';

/** Leaves room for a number and an extension within the 255 bytes of a file name. */
const LONGEST_NAME = 236;
const ARCHIVE_ENDING = /(?<=[^/.])\.(zipx?|7z|ova|tar(\.\w+)?|t[gx]z)(?=\/|$)/gi;

export interface ShownMember extends SetMember {
  /** Set if it gets the table of --add-mbr. */
  addMbr?: boolean;
  view: ViewName;
}

interface Wish {
  folder: string;
  /** The best first. */
  names: [string, string];
  /** Whether the first is the name that its file has. */
  isOwn: boolean;
  /** The names that its files need, if the main one has this. */
  claims(name: string): string[];
}

/** Overlays are found by these names, so the recipe never changes. */
export function shortened(name: string): string {
  if (Buffer.byteLength(name) <= LONGEST_NAME) return name;
  return `${[...name].slice(0, 50).join('')}~${shortDigest(name)}${posix.extname(name).slice(0, 6)}`;
}

/** It follows from the disk's place in the set alone, so that it stays the same when other disks come or go. */
export function overlayPathOf({ path, part }: SetMember): string {
  return `${path.split('/').map(shortened).join('/')}${part ? `.${part}` : ''}.qcow2`;
}

function wishOf({ path, part, layer, kind, view }: ShownMember, withPartitions: boolean): Wish {
  const isBundle = folderKindOf(posix.basename(posix.dirname(path))) !== undefined;
  const stored = isBundle ? posix.dirname(path) : path;
  const own = shortened(isBundle ? posix.basename(stored) : ownName(layer));
  const extension = view !== 'raw' ? VIEWS[view].extension : kind === 'cd' ? '.iso' : '.img';
  const ending = (part ? `-${part}` : '') + extension;
  const isRaw = view === 'raw' && (layer.inner?.format ?? layer.format) === 'raw';
  const stem = stemOf(own);
  const name = isRaw ? own : (stem.endsWith(extension) ? stemOf(stem) : stem) + ending;
  const beside = [...(view.startsWith('vmdk') ? ['.dd'] : []), ...(withPartitions ? ['.p1'] : [])];
  return {
    folder: posix.dirname(stored),
    names: [name, shortened(posix.basename(stored)) + ending],
    isOwn: name === posix.basename(stored),
    claims: (main) => [main, ...(kind === 'hard disk' ? beside : []).map((other) => stemOf(main) + other)],
  };
}

/** The folders that lead to each of `paths`, without those that lead to all. */
function distinguishing(folders: string[]): string[][] {
  const steps = folders.map((folder) =>
    folder === '.' ? [] : folder.replace(ARCHIVE_ENDING, '').split('/'),
  );
  const [first = []] = steps;
  const differs = first.findIndex((step, index) => steps.some((other) => other[index] !== step));
  return steps.map((each) => each.slice(differs < 0 ? first.length : differs).map(shortened));
}

/** The disks of one folder stay together: all keep it if the name of one would clash. */
function foldersFor(wishes: Wish[]): string[][] {
  const holders = new Map<string, string>();
  const kept = new Set<string>();
  for (const { folder, names, claims } of wishes) {
    for (const name of claims(names[0])) {
      const holder = holders.get(name) ?? folder;
      if (holder !== folder) kept.add(holder).add(folder);
      holders.set(name, holder);
    }
  }
  const all = distinguishing(wishes.map(({ folder }) => folder));
  return wishes.map(({ folder }, index) => (kept.has(folder) ? all[index]! : []));
}

/** The path of each member's main file. None is `reserved`. */
export function pathsFor(members: ShownMember[], reserved: string, withPartitions = false): string[] {
  const wishes = members.map((member) => wishOf(member, withPartitions));
  const folders = foldersFor(wishes).map((steps) =>
    steps[0] === reserved ? steps.with(0, `${reserved}-2`) : steps,
  );
  const taken = new Set(folders.flatMap((steps) => steps.map((_, at) => steps.slice(0, at + 1).join('/'))));
  taken.add(reserved);
  const paths: string[] = [];
  for (const isFirstTurn of [true, false]) {
    for (const [index, { names, isOwn, claims }] of wishes.entries()) {
      if (isOwn !== isFirstTurn) continue;
      const placed = (name: string): string[] =>
        claims(name).map((each) => posix.join(...folders[index]!, each));
      const isFree = (name: string): boolean => !placed(name).some((path) => taken.has(path));
      let name = names.find(isFree);
      for (let number = 2; name === undefined; number++)
        name = [`${stemOf(names[0])}-${number}${posix.extname(names[0])}`].find(isFree);
      for (const path of placed(name)) taken.add(path);
      paths[index] = placed(name)[0]!;
    }
  }
  return paths;
}
