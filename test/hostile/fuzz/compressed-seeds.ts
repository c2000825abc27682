// Compressed files. Where one has checksums over all its data, no change may pass for other data.
import { KiB } from '../../../src/base/units.js';
import { pack, quickDisk, seekableZstd } from '../../compression/packers.js';
import { androidSparse, diskCopy, macBinary, twoImg } from '../../support/headed.js';

const DISK = Buffer.concat([quickDisk(32 * KiB), Buffer.alloc(32 * KiB)]);

export async function compressed() {
  const seed = (name, share, top, bytes) => ({
    ...{ name, share, top, target: 'image', checksummed: true },
    files: { [top]: bytes },
  });
  return [
    seed('xz with blocks', 12, 'd.xz', pack('xz -0 --block-size=16k; head -c 8 /dev/zero', DISK)),
    seed('xz of one block', 3, 'd.xz', pack('xz -0', DISK)),
    seed('seekable zstd', 5, 'd.zst', seekableZstd(DISK, 8 * KiB)),
    // Damage to the table takes the checksums with it.
    {
      ...seed(
        'zstd with checksums in its table',
        5,
        'd.zst',
        seekableZstd(DISK, 8 * KiB, { checksums: 'table' }),
      ),
      checksummed: false,
    },
    seed('zstd', 3, 'd.zst', pack('zstd', DISK)),
    seed('gzip', 5, 'd.gz', pack('gzip', DISK)),
    seed('bzip2', 2, 'd.bz2', pack('bzip2 -1', DISK)),
    seed('lzip', 1, 'd.lz', pack('lzip -0', DISK)),
    seed('LZ4', 3, 'd.lz4', pack('lz4 -B4 -BD', DISK)),
    ...[
      seed('lzma', 1, 'd.lzma', pack('xz -0 --format=lzma', DISK)),
      seed('brotli', 1, 'd.br', pack('brotli -q 2', DISK)),
      seed('MacBinary', 1, 'd.bin', macBinary(DISK)),
      seed('Disk Copy', 1, 'd.image', diskCopy(DISK, Buffer.alloc(1536, 1))),
      seed('2MG', 1, 'd.2mg', twoImg(DISK)),
      seed('Android sparse', 3, 'd.img', androidSparse(DISK.subarray(0, 4 * KiB)).image),
    ].map((unchecked) => ({ ...unchecked, checksummed: false })),
  ];
}
