// The jobs of all the disks that one process serves. A job works on one of them.
import type { Socket } from 'node:net';
import { misuse } from '../../base/error.js';
import { isWritable, type Disk } from '../../disk/disk.js';
import type { Medium } from '../../exports/index.js';
import { chainOf } from '../../open/chain.js';
import type { Session } from '../../open/session.js';
import { Jobs } from './jobs.js';
import type { JobReport, Reply } from './protocol.js';

function isAbout({ top }: Medium, message: string): boolean {
  return chainOf(top).some(({ label }) => message.startsWith(`${label}: `));
}

export class MediaJobs {
  readonly byDisk: Jobs[];

  constructor(session: Session, media: Medium[], ephemeral: boolean) {
    this.byDisk = media.map((medium) => {
      const { top: layer, uuid, file } = medium;
      // A cut disk must not stop the jobs on the others.
      const counts = (message: string): boolean =>
        isAbout(medium, message) || !media.some((other) => isAbout(other, message));
      const incomplete = (): string[] => [...session.incomplete].filter(counts);
      return new Jobs({
        session,
        layer,
        uuid,
        file,
        incomplete,
        ephemeral: ephemeral && isWritable(layer.disk),
      });
    });
  }

  /** For each disk that takes writes, what its files must write to. */
  get guests(): (Disk | undefined)[] {
    return this.byDisk.map(({ guest }) => guest);
  }

  reports(): JobReport[] {
    return this.byDisk.flatMap((jobs) => jobs.reports());
  }

  /** Serves a job until its connection ends. `disk` counts from 0, and may be left out if there is only one. */
  async accept(socket: Socket, disk = this.byDisk.length === 1 ? 0 : -1): Promise<void> {
    const jobs = this.byDisk[disk];
    if (jobs) return jobs.accept(socket);
    const { code, reason } = misuse(`it holds ${this.byDisk.length} disks; say which with --disk`);
    socket.end(`${JSON.stringify({ error: { code, reason } } satisfies Reply)}\n`);
  }

  async close(): Promise<void> {
    await Promise.all(this.byDisk.map((jobs) => jobs.close()));
  }
}
