import type { Disk, SourceDisk } from '../disk/disk.js';
import type { Layer } from '../formats/format.js';
import type { Location } from '../sources/location.js';

/** What is known of a file without reading it. */
export interface FileFacts {
  size: number;
  /** Of a regular local file, in whole milliseconds. A device's time says nothing of its content. */
  modified?: number;
  /** Of a local file. It is never stored, since a move may change it. */
  inode?: number;
  /** A server's ETag or date. */
  version?: string;
}

export interface OpenLayer extends Layer {
  readonly parent?: OpenLayer;
  readonly location: Location;
  /** The bytes that the format reads. */
  readonly file: SourceDisk;
  /** Every file of an image that is open read-only, by label: its segments and extents too, but not its parent. */
  readonly files?: ReadonlyMap<string, FileFacts>;
  /** The images that a stack is cut or combined from. */
  readonly inputs?: OpenLayer[];
  /** Set if it was recognised by the rules in `recognise/first-rules.ts`. */
  readonly firstRules?: boolean;
  /** Set on the top of a chain if a guest is to see a table before it: see `shown.ts`. `geometry` is the user's. */
  readonly addMbr?: { geometry?: string };
  /** Set if the image lies in wrappers. `format` then names them too, as in `xz+tar+qcow2`. */
  readonly inner?: {
    /** The format of the image itself. */
    format: string;
    /** The name of its own file. */
    name?: string;
    /** Its path in the innermost archive, if there is one. */
    member?: string;
    /** The compressed file that it lies in, if that has blocks too large for scattered reads. */
    largeBlocksIn?: Disk;
  };
}

export interface LayerSummary {
  location: string;
  format: string;
  size: number;
}

/** The layers of a chain, top first. */
export function chainOf(top: OpenLayer): OpenLayer[] {
  const chain = [];
  for (let layer: OpenLayer | undefined = top; layer; layer = layer.parent) chain.push(layer);
  return chain;
}

/** The chain as plain data, for the API and for `status`. */
export function summaryOf(top: OpenLayer): LayerSummary[] {
  return chainOf(top).map(({ label, format, disk }) => ({ location: label, format, size: disk.size }));
}
