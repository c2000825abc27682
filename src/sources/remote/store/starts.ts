// The order in which the last mount of an image read it, kept as a profile beside the cached blocks. It outlasts
// them, so it helps when they have been evicted, or cannot be trusted. Trouble here costs only speed.
import { mkdir, readdir, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { explain } from '../../../base/error.js';
import { MiB } from '../../../base/units.js';
import type { RemoteLocation } from '../../location.js';
import type { SourceContext } from '../../source.js';
import { bytesIn, parseProfile, Recording, saveProfile, type Profile, type Recorder } from '../profile.js';
import { readSmallFile } from '../small-file.js';
import { PRIVATE_FILE, PRIVATE_FOLDER } from '../../file/cache-folder.js';
import { STARTS } from './layout.js';
import { objectNameOf } from './versions.js';

/** Where a start is taken to end. */
const LONGEST = { bytes: 512 * MiB, lines: 20_000 };
const LARGEST_FILE = 2 * MiB;
const MOST_KEPT = 256;
/** So that a mount which is killed leaves its order too. */
const SAVE_AFTER_MS = 30_000;
/** A mount that read less than this share of the last start, such as one that nothing booted from, is no start. */
const LEAST_SHARE = 1 / 4;

async function dropOldest(folder: string): Promise<void> {
  const paths = (await readdir(folder)).map((name) => join(folder, name));
  if (paths.length <= MOST_KEPT) return;
  const dated = await Promise.all(paths.map(async (path) => ({ path, time: (await stat(path)).mtimeMs })));
  for (const { path } of dated.sort((a, b) => b.time - a.time).slice(MOST_KEPT))
    await rm(path, { force: true });
}

async function pathOf(root: string, location: RemoteLocation): Promise<string> {
  return join(root, STARTS, await objectNameOf(location));
}

/** Empty if there was none. */
export async function lastStart(root: string, location: RemoteLocation): Promise<Profile> {
  return readSmallFile(await pathOf(root, location), LARGEST_FILE)
    .then(parseProfile)
    .catch((): Profile => new Map());
}

/** `location` is the first remote file that the mount opens. */
export async function openStart(
  context: SourceContext,
  root: string,
  location: RemoteLocation,
): Promise<{ last: Profile; record: Recorder }> {
  const [path, last] = await Promise.all([pathOf(root, location), lastStart(root, location)]);
  const recording = new Recording(LONGEST);
  let saved = bytesIn(last) * LEAST_SHARE;
  let saving = Promise.resolve();
  let timer: NodeJS.Timeout | undefined;

  async function write(): Promise<void> {
    if (recording.bytes <= saved) return;
    saved = recording.bytes;
    await mkdir(dirname(path), { recursive: true, mode: PRIVATE_FOLDER });
    await saveProfile(path, recording.profile, PRIVATE_FILE);
    await dropOldest(dirname(path));
  }
  function save(): Promise<void> {
    clearTimeout(timer);
    timer = undefined;
    return (saving = saving.then(write).catch((error: unknown) => {
      context.log.info({}, `cannot keep the order of this start: ${explain(error).reason}`);
    }));
  }
  context.defer(save);

  return {
    last,
    record(key, offset, length) {
      recording.note(key, offset, length);
      if (recording.bytes > saved) timer ??= setTimeout(() => void save(), SAVE_AFTER_MS).unref();
    },
  };
}
