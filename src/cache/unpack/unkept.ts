// Results that end with the mount. They lie one after another in a temporary file, so that they share a descriptor.
import type { Pass } from '../../codecs/stream/unpacking.js';
import { alignUp, GiB } from '../../base/units.js';
import { slice } from '../../disk/compose.js';
import type { ResizableDisk } from '../../disk/disk.js';
import { joinAll } from '../../disk/io.js';
import { OWN_SECTOR } from '../../disk/sector-cipher.js';
import { namelessFile, temporaryFolder } from '../../sources/file/nameless.js';
import { Destination } from './destination.js';
import type { OpenResult } from './kept.js';
import { runPass, type PassContext } from './pass.js';

/** A file of this size takes no further result, which might pass the largest size that a file can have. */
const FULL = 256 * GiB;

export class UnkeptResults {
  readonly #files: ResizableDisk[] = [];
  /** Those that no pass is writing to. */
  readonly #idle: ResizableDisk[] = [];

  async make(context: PassContext, pass: Pass): Promise<OpenResult> {
    const file = this.#idle.pop() ?? (await this.#newFile());
    const start = alignUp(file.size, OWN_SECTOR);
    try {
      const write = (bytes: Buffer, offset: number): Promise<void> => file.write(bytes, start + offset);
      const destination = new Destination({ write }, temporaryFolder());
      const summary = await runPass(context, pass, destination);
      return { ...summary, file: slice(file, start, destination.length) };
    } catch (error) {
      await file.resize(start).catch(() => {});
      throw error;
    } finally {
      if (file.size < FULL) this.#idle.push(file);
    }
  }

  close(): Promise<void> {
    return joinAll(this.#files.map((file) => file.close()));
  }

  async #newFile(): Promise<ResizableDisk> {
    const file = await namelessFile();
    this.#files.push(file);
    return file;
  }
}
