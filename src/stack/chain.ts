import type { SourceDisk } from '../disk/disk.js';
import type { Layer } from '../formats/format.js';
import type { Location } from '../sources/location.js';

export interface OpenLayer extends Layer {
  readonly parent?: OpenLayer;
  readonly location: Location;
  /** The bytes that the format reads. */
  readonly file: SourceDisk;
  /** Set if the image lies in wrappers. `format` then names them too, as in `xz+tar+qcow2`. */
  readonly inner?: {
    /** The format of the image itself. */
    format: string;
    /** Its path in the innermost archive, if there is one. */
    member?: string;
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
