import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { dmg } from '../support/apple.js';
import { diskLike, expectImage, noise } from '../support/data.js';
import { scratch } from '../support/scratch.js';
import { warningsFor } from '../support/warnings.js';
import { convert, MiB } from './images.js';

const bytes = diskLike(65_536);

test('a LUKS2 volume is shown as it is, for cryptsetup to open', async () => {
  const at = scratch();
  const format =
    'truncate -s 1M volume; echo key | /sbin/cryptsetup luksFormat -q --disable-locks --pbkdf pbkdf2 ' +
    '--pbkdf-force-iterations 1000 --luks2-keyslots-size 512k --offset 2040 volume';
  execFileSync('sh', ['-ec', format], { cwd: at(), stdio: 'pipe' });
  expect(await warningsFor(at('volume'), readFileSync(at('volume')))).toEqual([
    expect.stringContaining('shown encrypted'),
  ]);
});

test('raw disks that only resemble something are raw', async () => {
  const at = scratch();
  writeFileSync(at('notes.txt'), bytes);
  const tarOnFloppy = execFileSync('tar', ['c', 'notes.txt'], { cwd: at() });
  const partitionedOverGzip = execFileSync('gzip', { input: noise(4096) }).fill('55aa', 510, 512, 'hex');
  const shortMagics = ['\x1f\x8b', 'BZh', 'PK', 'LUKS', 'QED', '7z'].map((magic) =>
    noise(4096, magic).fill(magic, 0, magic.length, 'latin1'),
  );
  for (const disk of [tarOnFloppy, partitionedOverGzip, ...shortMagics, Buffer.alloc(0)]) {
    writeFileSync(at('disk.img'), disk);
    const image = await openImage(at('disk.img'));
    await image.close();
    expect(image.chain[0].format).toBe('raw');
  }
});

test.each(['vdi', 'qed', 'parallels'])(
  "a guest's bytes at the end of %s do not make it a DMG",
  async (driver) => {
    const at = scratch();
    const guest = noise(MiB);
    dmg(bytes)
      .subarray(-512)
      .copy(guest, MiB - 512);
    await convert(at, guest, 'image', driver);
    await expectImage(at('image'), guest);
  },
);
