// What a way of talking to the kernel is given, and what it gives back.
import type { TreeEntry } from '../../exports/tree.js';
import type { Files } from './files.js';
import type { Settings } from './options.js';
import type { File, Tree } from './tree.js';

export interface Served {
  mountpoint: string;
  settings: Settings;
  entries: TreeEntry[];
  tree: Tree;
  files: Files;
  remote?: boolean;
}

export interface Connection {
  /** Resolves once no further request can start. */
  readonly ended: Promise<void>;
  /** Has the kernel send the changed pages of a file that no path leads to any more. */
  writeBack?(file: File): Promise<unknown>;
  /** Stops serving, and brings about `ended`. */
  cutOff(): void;
}

export interface Transport {
  /** The program that mounts for an ordinary user. */
  helper: string;
  /** Resolves once the kernel has been greeted. */
  connect(served: Served): Promise<Connection>;
}

/** A promise that is settled from outside. */
export function signal(): { promise: Promise<void>; resolve: () => void } {
  let resolve!: () => void;
  return { promise: new Promise((settle) => (resolve = settle)), resolve };
}
