// What the witnesses are shown, and what they answer.
import type { Disk } from '../disk/disk.js';
import type { FileOpener, Neighbours } from './opener.js';

/** A file to recognise. */
export interface Candidate
  extends Pick<FileOpener, 'file' | 'name' | 'label' | 'log'>, Pick<Neighbours, 'list'> {
  /** Set for an NBD export. */
  readonly isExport?: boolean;
  /**
   * Looks at a file beside this one, which is neither locked nor counted as an input. Nothing if there is
   * none, or it cannot or may not be read. `onUnclear` is told if a server denies the name or fails for it.
   * Without it, a failure leaves this file's disk not known to be whole.
   */
  glance<T>(
    path: string,
    look: (file: Disk) => Promise<T>,
    onUnclear?: (error: unknown) => void,
  ): Promise<T | undefined>;
}

/** What speaks against showing a file as a raw disk. */
export interface Objection {
  /** The cause and the advice, as a sentence without its full stop. */
  reason: string;
  /** Set if the file is shown all the same, with the reason as a warning: as a disk, or as what may be less than one. */
  shown?: 'whole' | 'incomplete';
  /** The format that can show what is left of the file, with --on-corrupt zero. */
  salvagedBy?: string;
  /** Set if the file cannot be evidence or a backup, so that a new image may replace it. */
  expendable?: boolean;
}

/** Tells what vdmount had to guess about a file, where the data bears the guess out. Otherwise see `noteIncomplete`. */
export function noteDoubt({ log, label }: Pick<FileOpener, 'log' | 'label'>, doubt: string): void {
  log.warn({ event: 'doubt', image: label }, `${label}: ${doubt}`);
}
