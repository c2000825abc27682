// The jobs on one disk of a mount. The code that serves them loads with the first.
import type { Socket } from 'node:net';
import { isWritable } from '../../disk/disk.js';
import { VdmountError } from '../../base/error.js';
import { settlesWithin } from '../../disk/io.js';
import type { OpenLayer } from '../../open/chain.js';
import { GuestDisk } from '../instant/guest-disk.js';
import type { Session } from '../../open/session.js';
import type { JobReport } from './protocol.js';
import type { Job } from './serve-job.js';

/** How long a write that found no space waits for the jobs to remove their unfinished targets. */
const ROOM_PATIENCE_MS = 5000;

export interface MountedImage {
  session: Session;
  layer: OpenLayer;
  uuid: string;
  ephemeral: boolean;
  /** Set if it is one of a set. */
  file?: string;
  /** Why its disk is not known to be whole. */
  incomplete(): string[];
}

export class Jobs {
  /** What the mount's files must write to. Absent if the mount takes no writes. */
  readonly guest?: GuestDisk;
  readonly #running = new Set<Job>();
  #closed = false;

  constructor(readonly image: MountedImage) {
    const { disk } = image.layer;
    if (isWritable(disk)) this.guest = new GuestDisk(disk);
  }

  reports(): JobReport[] {
    return [...this.#running].flatMap(({ report }) => report ?? []);
  }

  /** Serves a job until its connection ends. */
  async accept(socket: Socket): Promise<void> {
    const { Job } = await import('./serve-job.js');
    if (this.#closed || socket.destroyed) return void socket.destroy();
    const job = new Job(socket, this);
    const { guest } = this;
    this.#running.add(job);
    if (guest) guest.makeRoom = () => this.#makeRoom();
    await job.gone;
    this.#running.delete(job);
    if (guest && this.#running.size === 0) guest.makeRoom = undefined;
  }

  /** Cancels every job, and resolves once none uses the image. */
  async close(): Promise<void> {
    this.#closed = true;
    const reason = new VdmountError('ECANCELED', 'the job was cancelled, because the mount is ending');
    await Promise.all([...this.#running].map((job) => job.cancel(reason).then(() => job.hangUp())));
  }

  async #makeRoom(): Promise<void> {
    const reason = new VdmountError(
      'ENOSPC',
      "the job was cancelled, because there was no space left for the guest's writes",
    );
    const gone = [...this.#running].map((job) => job.cancel(reason).then(() => job.gone));
    await settlesWithin(ROOM_PATIENCE_MS, Promise.all(gone));
  }
}
