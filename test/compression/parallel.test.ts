// Passes that decode on several cores.
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { splitBzip2 } from '../../src/codecs/stream/bzip2-split.js';
import { openImage } from '../../src/index.js';
import { packed } from '../archives/packing.js';
import { expectBytes, expectImage, noise, random } from '../support/data.js';
import { flipped, pack, quickDisk } from './packers.js';

test('each block of bzip2 is a stream that bzip2 reads, however the chunks fall', async () => {
  const disk = noise(1800 * KiB);
  const [bytes, next] = [Buffer.concat([pack('bzip2 -1', disk), pack('bzip2', '')]), random(5)];
  const chunks = [];
  for (let at = 0; at < bytes.length; at += chunks.at(-1).length)
    chunks.push(bytes.subarray(at, at + 1 + next(900)));
  const streams = [];
  for await (const stream of splitBzip2(chunks, {})) streams.push(stream);
  expect(streams).toHaveLength(19);
  const ended = streams.map((stream) => pack('bzip2 -dq', stream));
  expectBytes(Buffer.concat(ended), disk);
});

test('bzip2 with long runs, and with a block that spells the mark of one', async () => {
  // A block lists which bytes it uses, with a bit for each. These make 0x314159265359 of that list.
  const bits = [...0x314159265359n.toString(2).padStart(48, '0')];
  const used = bits.flatMap((bit, index) => (bit === '1' ? 160 + index : []));
  const spelling = Buffer.alloc(300 * KiB, Buffer.from(used));
  const disk = Buffer.concat([
    noise(250 * KiB),
    Buffer.alloc(6 * MiB, 0xff),
    Buffer.alloc(6 * MiB),
    spelling,
  ]);
  const bytes = pack('bzip2 -1', disk);
  const at = await packed({ 'd.bz2': bytes, 'bad.bz2': flipped(bytes, 150_000) }, 'true');
  await expectImage(at('d.bz2'), disk);
  await expect(openImage(at('bad.bz2'))).rejects.toThrow('data or checksum is wrong');
});

test('the empty part of a disk is one block of bzip2 over and over', async () => {
  const disk = Buffer.concat([
    Buffer.alloc(21 * MiB),
    Buffer.alloc(16 * MiB, 1),
    Buffer.alloc(11 * MiB),
    noise(99),
  ]);
  await expectImage((await packed({ 'd.bz2': pack('bzip2 -1', disk) }, 'true'))('d.bz2'), disk);
});

test('the sections of a solid 7z are checked against the CRC of each file', async () => {
  const disk = Buffer.concat([quickDisk(2 * MiB), noise(2 * MiB), Buffer.alloc(MiB + 512)]);
  const at = await packed(
    { 'a.txt': 'first', 'd.img': disk, 'z.txt': 'last' },
    '7zz a -mx1 -ms=on -m0=lzma2:c=1m a.7z *.*',
  );
  await expectImage(at('a.7z'), disk);
  // Noise is stored as it is, so only the CRC can tell.
  const bytes = readFileSync(at('a.7z'));
  writeFileSync(at('bad.7z'), flipped(bytes, bytes.indexOf(disk.subarray(3.5 * MiB, 3.5 * MiB + 16))));
  await expect(openImage(at('bad.7z'))).rejects.toThrow('data or checksum is wrong');
});
