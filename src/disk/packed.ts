// Reading blocks that are stored compressed or checksummed, and so can only be decoded whole.
import { withBuffer } from './buffers.js';
import type { Codec } from './codecs.js';
import type { Disk } from './disk.js';
import { damaged, explain } from './error.js';
import { joinAll } from './io.js';

export interface PackedBlock {
  file: Disk;
  at: number;
  storedLength: number;
  /** The length once decoded. */
  size: number;
  codec: Codec;
}

/** A part of a block that a read wants. */
export interface PackedRead {
  block: PackedBlock;
  /** Bytes of the decoded block that come before the wanted ones. */
  skip: number;
  into: Buffer;
  /** Where `into` starts on the disk. */
  offset: number;
}

export class PackedReader {
  read(reads: PackedRead[]): Promise<void> {
    return joinAll(reads.map((read) => this.#readOne(read)));
  }

  close(): void {}

  #readOne({ block, skip, into, offset }: PackedRead): Promise<void> {
    return withBuffer(block.storedLength, async (stored) => {
      await block.file.read(stored, block.at);
      await withBuffer(block.size, async (decoded) => {
        try {
          await block.codec.decode(stored, decoded);
        } catch (error) {
          throw damaged(`a ${block.codec.name} block is damaged: ${explain(error).reason}`, { offset });
        }
        decoded.copy(into, 0, skip);
      });
    });
  }
}
