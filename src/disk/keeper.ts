import type { ResizableDisk } from './disk.js';

/** A process that runs a script on a file, with the file still locked, if this process dies. */
export interface Keeper {
  readonly isWaiting: boolean;
  /** Ends it, with the script not run. */
  dismiss(): Promise<void>;
  /** The same, for a file that is about to be closed. */
  close(): Promise<void>;
}

export interface KeepableFile extends ResizableDisk {
  /** Only a local file has this. `script` is the source of a function of the file's descriptor. */
  startKeeper?(script: string): Keeper;
}
