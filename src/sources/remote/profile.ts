// Profiles: what a session read from each remote file, in order. They are only ever a hint.
//
//     vdmount-profile 1
//     file SIZE NAME
//     OFFSET LENGTH
//
// A file is known by its size and the last part of its name, so a profile holds no secret and
// serves for every mirror.
import { randomUUID } from 'node:crypto';
import { access, constants, open, rename, rm, stat } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { explain, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { MiB } from '../../base/units.js';
import { giveToSudoCaller } from '../file/sudo.js';
import { PRIVATE_FILE } from '../file/cache-folder.js';
import { checkWriteBit } from '../file/write-bit.js';
import { privacyOf } from '../privacy.js';
import type { SourceContext } from '../source.js';
import { BLOCK } from './store/layout.js';
import { linesOf, readSmallFile } from './small-file.js';

const TITLE = 'vdmount-profile';
const VERSION = 1;
export const MAX_PROFILE_BYTES = 8 * MiB;
const MAX_LINES = 200_000;
/** A block that is read again after one to two times this many others is noted again. */
const RECENT_BLOCKS = (3 * MiB) / BLOCK;

/** For each file's key: start, end, start, end... */
export type Profile = Map<string, number[]>;

export function parseProfile(text: string): Profile {
  const profile: Profile = new Map();
  let ranges: number[] | undefined;
  let count = 0;
  for (const [line, number] of linesOf(text)) {
    const [first = '', second = '', third, ...rest] = line.split(/\s+/, 4);
    const wrong = (why: string): VdmountError => new VdmountError('EINVAL', `line ${number}: ${why}`);
    const numeric = (word: string): boolean => /^\d{1,16}$/.test(word);
    if (count++ === 0) {
      if (first !== TITLE || !numeric(second)) throw wrong('this is no vdmount profile');
      if (Number(second) !== VERSION) throw wrong(`it is of version ${second}, and only ${VERSION} is known`);
    } else if (count > MAX_LINES + 1) {
      throw wrong(`it has more than ${MAX_LINES} lines`);
    } else if (first === 'file' && numeric(second) && third && rest.length === 0) {
      const key = `${Number(second)} ${third}`;
      profile.set(key, (ranges = profile.get(key) ?? []));
    } else if (ranges && numeric(first) && numeric(second) && !third) {
      ranges.push(Number(first), Number(first) + Number(second));
    } else {
      throw wrong('expected "file SIZE NAME" or "OFFSET LENGTH"');
    }
  }
  if (count === 0) throw new VdmountError('EINVAL', 'it is empty');
  return profile;
}

export function bytesIn(profile: Profile): number {
  return [...profile.values()].flat().reduce((sum, edge, index) => sum + (index % 2 ? edge : -edge), 0);
}

export function formatProfile(profile: Profile): string {
  const lines = [`${TITLE} ${VERSION}`];
  for (const [key, ranges] of profile) {
    lines.push(`file ${key}`);
    for (let at = 0; at < ranges.length; at += 2)
      lines.push(`${ranges[at]} ${ranges[at + 1]! - ranges[at]!}`);
  }
  return `${lines.join('\n')}\n`;
}

/** Whole or not at all, since another mount may be reading it. */
export async function saveProfile(path: string, profile: Profile, mode?: number): Promise<void> {
  const draft = `${path}.${randomUUID()}`;
  try {
    const file = await open(draft, 'wx', mode);
    giveToSudoCaller(file.fd);
    await file.writeFile(formatProfile(profile)).finally(() => file.close());
    await rename(draft, path);
  } finally {
    await rm(draft, { force: true });
  }
}

/** Saving replaces the file, so a slip of the hand must cost no more than an earlier profile. Returns the mode of that. */
async function checkReplaceable(path: string): Promise<number | undefined> {
  await access(dirname(path), constants.W_OK);
  const stats = await stat(path).catch(() => undefined);
  if (!stats) return undefined;
  checkWriteBit(path);
  try {
    if (!stats.isFile()) throw new Error('it is no file');
    if (stats.size > 0) parseProfile(await readSmallFile(path, MAX_PROFILE_BYTES));
  } catch {
    throw new Error('it exists and is no profile');
  }
  return stats.mode & 0o666;
}

export type Recorder = (key: string, offset: number, length: number) => void;

/** A profile in the making. It stops growing at its limits, which bound the file and our memory. */
export class Recording {
  readonly profile: Profile = new Map();
  bytes = 0;
  #lines = 0;
  #earlier = new Set<string>();
  #recent = new Set<string>();

  constructor(private readonly most = { bytes: Infinity, lines: MAX_LINES }) {}

  note(key: string, offset: number, length: number): void {
    const { profile, most } = this;
    if (this.#lines + 2 > most.lines || this.bytes >= most.bytes) return;
    if (!profile.has(key)) {
      profile.set(key, []);
      this.#lines++;
    }
    const ranges = profile.get(key)!;
    const end = offset + length;
    for (let block = Math.floor(offset / BLOCK); block * BLOCK < end && this.#lines < most.lines; block++) {
      if (this.#isFresh(key, block)) continue;
      this.bytes += BLOCK;
      if (ranges.at(-1) === block * BLOCK) {
        ranges[ranges.length - 1]! += BLOCK;
      } else {
        ranges.push(block * BLOCK, (block + 1) * BLOCK);
        this.#lines++;
      }
    }
  }

  /** Whether the block was read so lately that it would still be in memory. Notes that it is read now. */
  #isFresh(key: string, block: number): boolean {
    const name = `${block} ${key}`;
    const fresh = this.#recent.has(name) || this.#earlier.has(name);
    this.#recent.add(name);
    if (this.#recent.size === RECENT_BLOCKS) [this.#earlier, this.#recent] = [this.#recent, new Set()];
    return fresh;
  }
}

const savers = new WeakMap<SourceContext, () => Promise<void>>();

/** Saves what --record-profile has noted so far, if anything. */
export async function saveRecording(context: SourceContext): Promise<void> {
  await savers.get(context)?.();
}

/** Notes the blocks that are read, and saves the profile when the session closes. */
export async function startRecording(context: SourceContext, name: string): Promise<Recorder> {
  const path = resolve(name);
  const problem = (error: unknown): string =>
    `cannot write the profile ${printable(name)}: ${explain(error).reason}`;
  await checkReplaceable(path).catch((error: unknown) => {
    throw new VdmountError('EINVAL', problem(error));
  });
  const recording = new Recording();
  savers.set(context, async () => {
    // An image that failed to open leaves the last profile alone.
    if (recording.bytes === 0) return;
    await checkReplaceable(path)
      .then((mode) =>
        saveProfile(path, recording.profile, privacyOf(context).ownerOnly ? PRIVATE_FILE : mode),
      )
      .catch((error: unknown) => context.log.warn({}, problem(error)));
  });
  context.defer(() => saveRecording(context));
  return (key, offset, length) => recording.note(key, offset, length);
}
