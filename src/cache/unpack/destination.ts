// Where a pass writes. It leaves the file system its reserve, and older results make way for it.
import { explain, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { MiB } from '../../base/units.js';
import type { WritableDisk } from '../../disk/disk.js';
import { checkSpareRoom } from '../../sources/file/room.js';
import type { CacheFolder } from './folder.js';

const CHECK_ROOM_EVERY = 4 * MiB;

export class Destination {
  /** Where the furthest write has ended. */
  length = 0;
  /** How much may be written before the room is looked at again. */
  #allowance = 0;

  constructor(
    private readonly file: Pick<WritableDisk, 'write'>,
    readonly folder: string,
    /** Set if the result is kept. */
    readonly cache?: CacheFolder,
  ) {}

  async write(bytes: Buffer, offset: number): Promise<void> {
    try {
      if (this.#allowance < bytes.length) {
        await this.cache?.makeRoom(bytes.length);
        this.#allowance = Math.min(CHECK_ROOM_EVERY, checkSpareRoom(this.folder, bytes.length));
      }
      this.#allowance -= bytes.length;
      await this.file.write(bytes, offset);
      this.length = Math.max(this.length, offset + bytes.length);
    } catch (error) {
      const { code, reason } = explain(error);
      const advice = `${this.cache ? '--unpack-cache' : 'TMPDIR'} names another folder`;
      throw new VdmountError(code, `cannot unpack it into ${printable(this.folder)}: ${reason}; ${advice}`);
    }
  }
}
