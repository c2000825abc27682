// A place that takes one whole file.
import { VdmountError } from '../base/error.js';
import type { Progress } from '../base/report.js';
import type { Disk } from '../disk/disk.js';

/** A server may need this long to store what it has taken, and a slow link to empty the kernel's buffer. */
export const UPLOAD_SILENCE_MS = 120_000;

export interface Upload {
  bytes: Pick<Disk, 'size' | 'read'>;
  replace: boolean;
  /** Stops the upload. The destination's own session must outlast it, in order to tidy up. */
  signal: AbortSignal;
  progress?: Progress;
}

export interface Destination {
  exists(): Promise<boolean>;
  /** If it fails, no part of the file is left. */
  put(upload: Upload): Promise<void>;
  remove(): Promise<void>;
}

export function taken(): VdmountError {
  return new VdmountError('EEXIST', 'it exists already; to replace it, pass --force');
}

/** Each piece is a buffer of its own. */
export async function* piecesOf(bytes: Upload['bytes'], length: number): AsyncIterable<Buffer> {
  for (let offset = 0; offset < bytes.size; offset += length) {
    const piece = Buffer.alloc(Math.min(length, bytes.size - offset));
    await bytes.read(piece, offset);
    yield piece;
  }
}
