import { existsSync, mkdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { dmg, dmgFiles, sparseBundle, sparseImage } from '../support/apple.js';
import { put } from '../support/containers.js';
import { diskLike, expectBytes, expectImage, noise } from '../support/data.js';
import { run, vdmount } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { encrcdsa, encryptedBlocks } from '../volumes/apple-images.js';

const BYTES = diskLike(300 * 1024);
const PASSWORD = 'open sesame';

function folder() {
  const at = scratch();
  return { at, keyFile: put(at('key'), Buffer.from(`${PASSWORD}\n`)) };
}

test.each([
  ['disk.dmg', dmg(BYTES), { bits: 256, blockSize: 512, aes: true }],
  ['disk.dmg', dmg(BYTES), { version: 1 }],
  ['disk.dmg', BYTES, { blockSize: 512 }],
  ['disk.sparseimage', sparseImage(BYTES, 8192), { bits: 256 }],
])('an encrypted %s opens with its password (%#)', async (name, content, options) => {
  const { at, keyFile } = folder();
  await expectImage(put(at(name), encrcdsa(content, [PASSWORD, 'another'], options)), BYTES, { keyFile });
});

// Debian's vfdecrypt takes only the keys themselves.
test('vfdecrypt finds the same data in the blocks', async () => {
  const { at } = folder();
  const keys = Buffer.concat([noise(16, 'key'), noise(20, 'iv')]).toString('hex');
  await run('vfdecrypt', [
    '-k',
    keys,
    '-i',
    put(at('disk.dmg'), encrcdsa(BYTES, [PASSWORD])),
    '-o',
    at('theirs'),
  ]);
  expectBytes(readFileSync(at('theirs')), BYTES);
});

test('each segment is decrypted, by any of its passwords', async () => {
  const { at, keyFile } = folder();
  const [first, second] = dmgFiles(BYTES, { segments: 2 }).map((file) =>
    encrcdsa(file, ['another', PASSWORD]),
  );
  put(at('disk.002.dmgpart'), second);
  await expectImage(put(at('disk.dmg'), first), BYTES, { keyFile });
});

function bundleIn(at) {
  mkdirSync(at('disk.sparsebundle', 'bands'), { recursive: true });
  for (const [name, content] of Object.entries(sparseBundle(BYTES, 16_384))) {
    const stored = name.startsWith('bands/') ? encryptedBlocks(content) : content;
    put(at('disk.sparsebundle', name), name === 'token' ? encrcdsa(content, [PASSWORD]) : stored);
  }
  return at('disk.sparsebundle');
}

test('each band of a bundle is decrypted, and one that is cut within a block fails', async () => {
  const { at, keyFile } = folder();
  const path = bundleIn(at);
  await expectImage(path, BYTES, { keyFile });
  put(`${path}/bands/0`, readFileSync(`${path}/bands/0`).subarray(0, 5000));
  await expect(expectImage(path, BYTES, { keyFile })).rejects.toThrow('ends within an encrypted block');
});

test('without the right password, or cut short, it is refused', async () => {
  const { at, keyFile } = folder();
  const path = put(at('disk.dmg'), encrcdsa(BYTES, ['another']));
  for (const format of [undefined, 'dmg'])
    await expect(openImage(path, { format })).rejects.toThrow('--key-file');
  await expect(openImage(bundleIn(at))).rejects.toThrow('--key-file');
  await expect(openImage(path, { keyFile })).rejects.toThrow('the passphrase is wrong');
  put(path, encrcdsa(BYTES, [PASSWORD]).subarray(0, -1));
  await expect(openImage(path, { keyFile })).rejects.toThrow('may be truncated');
});

test('it takes no overlay in the clear', async () => {
  const { at, keyFile } = folder();
  mkdirSync(at('mnt'));
  for (const path of [put(at('disk.dmg'), encrcdsa(dmg(BYTES), [PASSWORD])), bundleIn(at)]) {
    const { code, stderr } = await vdmount([
      '--key-file',
      keyFile,
      '--overlay',
      at('top.qcow2'),
      path,
      at('mnt'),
    ]);
    expect([code, existsSync(at('top.qcow2'))]).toEqual([1, false]);
    expect(stderr).toContain('an overlay would hold its data in the clear');
  }
});
