// Tells a mount's health how the file that takes its writes is doing, and how much room it has.
import { constants, write } from 'node:fs';
import { access, realpath, stat, statfs } from 'node:fs/promises';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { explain, hasCode } from '../../base/error.js';
import type { ConditionKind, Health, OverlayRoom } from '../../base/health.js';
import { formatSize, MiB } from '../../base/units.js';
import { roomTakenBy } from '../file/cache-folder.js';
import { BareFile } from '../file/nameless.js';
import { isOutOfRoom } from '../file/room.js';
import type { FileStep, FileWatcher, WritableFile } from '../file/writable-file.js';
import type { SourceContext } from '../source.js';

/** The largest write that the kernel sends. With less room than this, a disk is full. */
const LEAST_ROOM = MiB;

interface Trouble {
  kind: ConditionKind;
  reason: string;
}

/** What a request met. It ends when `until` next succeeds, or else when a check finds room. */
interface MetTrouble extends Trouble {
  until?: FileStep;
}

function kindOf(error: unknown): ConditionKind {
  if (isOutOfRoom(error) || hasCode(error, 'EFBIG')) return 'overlay-full';
  return hasCode(error, 'EROFS', 'EPERM') ? 'overlay-read-only' : 'overlay-failing';
}

/** Only a write shows a user's quota, or a file system that has blocks and no room for its own tables. */
async function lacksRoom(folder: string): Promise<boolean> {
  try {
    const trial = await BareFile.create(folder);
    trial.takesRoomFromCaches = false;
    await trial.write(Buffer.alloc(LEAST_ROOM, 1), 0).finally(() => trial.close());
    return false;
  } catch (error) {
    return isOutOfRoom(explain(error).cause);
  }
}

class OverlayWatch implements FileWatcher {
  readonly room: OverlayRoom;
  readonly #path: string;
  #met?: MetTrouble;
  /** What the last check found. */
  #found?: Trouble;

  constructor(
    private readonly health: Health,
    private readonly label: string,
    private readonly file: WritableFile | string,
    /** The folder of a file that has no name. */
    private readonly folder?: string,
  ) {
    this.#path = typeof file === 'string' ? file : `/proc/self/fd/${file.descriptor}`;
    this.room = { location: label, size: 0 };
  }

  failed(error: unknown, step: FileStep): void {
    this.health.failed(explain(error, { image: this.label }));
    if (this.#met?.until === 'sync') return;
    const { reason } = explain(error);
    this.#met =
      step === 'sync'
        ? {
            kind: 'overlay-failing',
            reason: `a sync failed, so no later one can succeed: ${reason}`,
            until: step,
          }
        : { kind: kindOf(error), reason, until: isOutOfRoom(error) ? undefined : step };
    this.#tell();
  }

  succeeded(step: FileStep): void {
    if (this.#met?.until !== step) return;
    this.#met = undefined;
    this.#tell();
  }

  async check(): Promise<void> {
    const met = this.#met;
    const found = await this.#look().catch((error: unknown) => ({
      kind: kindOf(error),
      reason: explain(error).reason,
    }));
    const earlier = this.#found;
    this.#found = found;
    if (met && !found && (await this.#hasEnded(met, earlier)) && met === this.#met) this.#met = undefined;
    this.#tell();
  }

  /** For when a check has found nothing wrong. `earlier` is what the one before it found. */
  async #hasEnded({ kind, until }: MetTrouble, earlier?: Trouble): Promise<boolean> {
    if (until) return kind === 'overlay-read-only' && earlier?.kind === kind;
    return !(await lacksRoom(this.folder ?? dirname(await realpath(this.#path))));
  }

  async #look(): Promise<Trouble | undefined> {
    const stats = await stat(this.#path);
    this.room.size = roomTakenBy(stats);
    if (!stats.isFile()) return undefined;
    const { bavail, bsize, blocks } = await statfs(this.#path);
    const free = (this.room.free = blocks > 0 ? bavail * bsize : undefined);
    if (stats.nlink === 0 && !this.folder)
      return {
        kind: 'overlay-failing',
        reason: 'it has been deleted, so all that it holds ends with the mount',
      };
    // An open file is written whatever its mode has become.
    await access(this.#path, constants.W_OK).catch((error: unknown) => {
      if (!hasCode(error, 'EACCES')) throw error;
    });
    // After an error, ext4 refuses even a write of nothing, while it still calls itself writable.
    if (typeof this.file !== 'string') await promisify(write)(this.file.descriptor, Buffer.alloc(1), 0, 0, 0);
    if (free === undefined || free >= LEAST_ROOM) return undefined;
    return { kind: 'overlay-full', reason: `its disk is full, with ${formatSize(free)} free` };
  }

  #tell(): void {
    const trouble = this.#met?.until === 'sync' ? this.#met : (this.#found ?? this.#met);
    if (trouble) this.health.note(this.label, trouble.kind, trouble.reason);
    else this.health.clear(this.label);
  }
}

/** `file` is a path where another process does the writing. `folder` is for a file that has no name. */
export function watchOverlay(
  { health, options }: SourceContext,
  label: string,
  file: WritableFile | string,
  folder?: string,
): void {
  if (!options.isMount) return;
  const watch = new OverlayWatch(health, label, file, folder);
  if (typeof file !== 'string') file.watcher = watch;
  health.overlays.push(watch.room);
  health.watch(() => watch.check());
}
