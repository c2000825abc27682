// Disk Copy 4.2: a header, a floppy's sectors, and perhaps a tag for each sector.
import { decode } from '../../base/encodings.js';
import { damaged } from '../../base/error.js';
import { MiB } from '../../base/units.js';
import { crcInHex, type ComputedChecksum } from '../../disk/checksums.js';
import { slice } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import type { Image, Opener } from '../format.js';
import { HEADER, MAGIC, TAG } from './probe.js';

/** Each 16-bit word is added, and the sum is rotated right. */
function checksumOf(name: string, source: Disk, stored: number): ComputedChecksum {
  async function compute(advance: (bytes: number) => Promise<void>): Promise<string> {
    let sum = 0;
    for (let offset = 0; offset < source.size; offset += MiB) {
      const bytes = await readBytes(source, offset, Math.min(MiB, source.size - offset), name);
      for (let at = 0; at + 1 < bytes.length; at += 2) {
        sum += bytes.readUInt16BE(at);
        sum = (sum >>> 1) | (sum << 31);
      }
      await advance(bytes.length);
    }
    return crcInHex(sum >>> 0);
  }
  return { name, algorithm: 'dc42', stored: crcInHex(stored), length: source.size, compute };
}

export async function open({ file }: Opener): Promise<Image> {
  const header = HEADER.read(await readBytes(file, 0, HEADER.size, 'the header'));
  const { length, tagsLength } = header;
  if (header.magic !== MAGIC) throw damaged('this is not a Disk Copy 4.2 image');
  if (HEADER.size + length + tagsLength > file.size) throw damaged('this Disk Copy 4.2 image is truncated');
  const disk = slice(file, HEADER.size, length);
  const checksums = [checksumOf('sectors', disk, header.checksum)];
  // The first sector's tag does not count.
  if (tagsLength > TAG)
    checksums.push(
      checksumOf('tags', slice(file, HEADER.size + length + TAG, tagsLength - TAG), header.tagsChecksum),
    );
  return {
    disk,
    variant: tagsLength > 0 ? 'with tags' : undefined,
    facts: [['Disk name', decode(header.name.subarray(0, header.nameLength), 'macintosh')]],
    checksums: async () => checksums,
  };
}
