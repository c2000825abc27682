// Images that are a header or a map before the sectors, for which Debian has no writer.
import { crc32 } from 'node:zlib';
import { pack } from '../compression/packers.js';

const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);
const padded = (bytes) => Buffer.concat([bytes], Math.ceil(bytes.length / 128) * 128);

export function twoImg(disk) {
  const header = [Buffer.from('2IMGtest@\0\x01\0'), words(1, 0, disk.length / 512, 64, disk.length)];
  return Buffer.concat([Buffer.concat(header, 64), disk, Buffer.from('a comment')]);
}

export function diskCopy(disk, tags = Buffer.alloc(0)) {
  function sum(bytes) {
    let value = 0;
    for (let at = 0; at < bytes.length; at += 2) {
      value = (value + bytes.readUInt16BE(at)) % 2 ** 32;
      value = Math.floor(value / 2) + (value % 2) * 2 ** 31;
    }
    return value;
  }
  const numbers = words(disk.length, tags.length, sum(disk), sum(tags.subarray(12)), 0x01220100).swap32();
  return Buffer.concat([Buffer.concat([Buffer.from('\x04Disk')], 64), numbers, disk, tags]);
}

/** Version II, which only its CRC tells. */
export function macBinary(data, resources = Buffer.alloc(0)) {
  const header = Buffer.alloc(128);
  header.write('\0\x04Disk');
  header.write('dImgdCpy', 65);
  words(data.length, resources.length).swap32().copy(header, 83);
  header.fill(129, 122, 124);
  const program = 'import binascii, sys; print(binascii.crc_hqx(sys.stdin.buffer.read(), 0))';
  header.writeUInt16BE(Number(pack(`python3 -c '${program}'`, header.subarray(0, 124))), 124);
  return Buffer.concat([header, padded(data), padded(resources)]);
}

/** One chunk of each type. Returns the image, and the disk that it holds. */
export function androidSparse(data) {
  const disk = Buffer.concat([data, Buffer.alloc(8192, 'fill'), Buffer.alloc(4096)]);
  const chunk = (type, blocks, bytes) => Buffer.concat([words(type, blocks, 12 + bytes.length), bytes]);
  const image = Buffer.concat([
    words(0xed26ff3a, 1, 0xc001c, 4096, disk.length / 4096, 4, crc32(disk)),
    chunk(0xcac1, data.length / 4096, data),
    chunk(0xcac2, 2, Buffer.from('fill')),
    chunk(0xcac3, 1, Buffer.alloc(0)),
    chunk(0xcac4, 0, words(crc32(disk))),
  ]);
  return { image, disk };
}
