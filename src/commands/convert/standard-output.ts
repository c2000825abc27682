// A raw disk on standard output, which cannot seek: holes are written as zeros.
import { fdatasyncSync, fstatSync } from 'node:fs';
import { explain, misuse } from '../../base/error.js';
import { ZEROS } from '../../disk/buffers.js';
import { pause } from '../../disk/io.js';
import type { ImageWriter } from '../../formats/writer.js';
import { isInput, sameFile } from '../../open/files/same-file.js';
import type { Session } from '../../open/session.js';
import { CHUNK } from '../copy.js';
import type { TargetSettings } from './target.js';

export const STANDARD_OUTPUT = '-';
const FD = 1;
const PATH = `/proc/self/fd/${FD}`;

export function checkStandardOutput(
  { format, preallocation }: TargetSettings,
  { existing, compress }: { existing?: boolean; compress?: boolean },
): void {
  if (format !== 'raw' || preallocation || existing || compress)
    throw misuse(
      'standard output takes a raw disk, with no -c, -n or -o; for a file that is named -, write ./-',
    );
  if (process.stdout.isTTY) throw misuse('standard output is a terminal; pipe it, or redirect it to a file');
}

/** `audit` is the path of the audit trail. */
export async function standardOutputWriter(
  session: Session,
  size: number,
  audit?: string,
): Promise<ImageWriter> {
  const { signal } = session;
  const stats = fstatSync(FD);
  const isStored = stats.isFile() || stats.isBlockDevice();
  if ((isStored && (await isInput(session, PATH))) || (audit && (await sameFile(audit, PATH))))
    throw misuse('standard output leads to a part of the input, or to the audit trail');
  let written = 0;

  async function write(data: Buffer): Promise<void> {
    await pause(signal);
    await new Promise<void>((resolve, reject) => {
      // The reader may have stopped reading for good.
      const stop = (): void => reject(signal.reason as Error);
      signal.addEventListener('abort', stop);
      process.stdout.write(data, (error) => {
        signal.removeEventListener('abort', stop);
        if (error) reject(explain(error, { image: 'standard output' }));
        else resolve();
      });
    });
    written += data.length;
  }

  async function zerosUpTo(end: number): Promise<void> {
    while (written < end) await write(ZEROS.subarray(0, end - written));
  }

  return {
    blockSize: CHUNK,
    async put(data, offset) {
      await zerosUpTo(offset);
      await write(data);
    },
    async finish() {
      await zerosUpTo(size);
      if (isStored) fdatasyncSync(FD);
    },
  };
}
