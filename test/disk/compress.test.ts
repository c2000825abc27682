import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { compressBlocks } from '../../src/codecs/compress.js';
import { noise } from '../support/data.js';
import { qemuImg } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const CASES = [
  ...Array.from({ length: 13 }, (_, step) => ['deflate', 9 + step]),
  ...[9, 16, 21].map((bits) => ['zstd', bits]),
];

// QEMU asks zlib for a 4 KiB window, but inflates a cluster in one call, so it never needs that window.
test.each(CASES)(
  'QEMU reads our %s with far matches, in a cluster of 2^%i bytes',
  async (compression, bits) => {
    const at = scratch();
    const size = 2 ** bits;
    const bytes = Buffer.alloc(size, noise(Math.min(30_000, size * 0.625)));
    const [stored] = await compressBlocks(compression, [bytes], Buffer.alloc(size));
    expect(stored.length).toBeLessThan(size * 0.75);

    writeFileSync(at('raw'), bytes);
    const options = `cluster_size=${size},compression_type=${compression === 'zstd' ? 'zstd' : 'zlib'}`;
    await qemuImg('convert', '-f', 'raw', '-O', 'qcow2', '-o', options, at('raw'), at('qcow2'));
    const image = readFileSync(at('qcow2'));
    const follow = (place) => Number(image.readBigUInt64BE(place) & 0xff_ffff_ffff_fe00n);
    const entry = follow(follow(40));
    const cluster = follow(entry);
    stored.copy(image.fill(0xa5, cluster, cluster + size), cluster);
    const moreSectors = BigInt(Math.ceil(stored.length / 512) - 1);
    image.writeBigUInt64BE((1n << 62n) | (moreSectors << BigInt(70 - bits)) | BigInt(cluster), entry);
    writeFileSync(at('qcow2'), image);
    expect(await qemuImg('compare', '-f', 'raw', '-F', 'qcow2', at('raw'), at('qcow2'))).toContain(
      'identical',
    );
  },
);
