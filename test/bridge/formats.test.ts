import { mkdirSync, readFileSync, renameSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openImage } from '../../src/index.js';
import { diskLike, expectBytes, expectDisk, expectImage, noise, readRange } from '../support/data.js';
import { nbdkit } from '../support/nbd.js';
import { qemuImg, qemuIo, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { bochs, cloop, convert, KINDS, luks, MiB, PASSPHRASE, readWithQemu, secret } from './images.js';

const bytes = diskLike(MiB / 2);

async function expectFormat(path, format, options = {}) {
  const image = await openImage(path, options);
  await expectDisk(image, bytes).finally(() => image.close());
  expect(image.chain[0].format).toBe(format);
}

test.each([
  ['qcow', 'qcow', ''],
  ['qed', 'qed', 'cluster_size=4096'],
  ['parallels', 'parallels', 'cluster_size=65536'],
  ['qcow-encrypted', ...KINDS['qcow with AES']],
  ['qcow2-encrypted', ...KINDS['qcow2 with AES']],
])('%s from qemu-img is told by its content, and reads back', async (format, driver, options) => {
  const at = scratch();
  await expectFormat(at('a, "b" $c'), format, await convert(at, bytes, 'a, "b" $c', driver, options));
});

test('cloop reads back', async () => {
  const at = scratch();
  writeFileSync(at('image'), cloop(bytes));
  await expectFormat(at('image'), 'cloop');
});

test('bochs reads back', async () => {
  const at = scratch();
  // Small, since QEMU reads this format a sector at a time.
  const content = Buffer.concat([Buffer.alloc(32_768), noise(32_768)]);
  writeFileSync(at('image'), bochs(content));
  await expectImage(at('image'), content);
});

test('LUKS takes its passphrase from a file as editors save it, or from a prompt', async () => {
  const at = scratch();
  await luks(at, bytes, 'image');
  const keyFile = at('key');
  for (const saved of [
    PASSPHRASE,
    `\ufeff${PASSPHRASE}\r\n`,
    Buffer.from(`\ufeff${PASSPHRASE}\r\n`, 'utf16le'),
  ]) {
    writeFileSync(keyFile, saved);
    await expectFormat(at('image'), 'luks', { keyFile });
  }
  const askKey = vi.fn(async () => PASSPHRASE);
  await expectFormat(at('image'), 'luks', { askKey });
  expect(askKey.mock.calls).toEqual([[at('image')]]);
  await expect(openImage(at('image'))).rejects.toThrow('--key-file');
  await expect(openImage(at('image'), { askKey: async () => 'no' })).rejects.toThrow('passphrase is wrong');
  await expect(openImage(at('image'), { keyFile: at('none') })).rejects.toThrow('cannot use the key file');
  await expectImage(at('image'), readFileSync(at('image')), { format: 'raw' });
});

test("a key file's line break may be part of the key, as it is for cryptsetup", async () => {
  const at = scratch();
  writeFileSync(at('key'), 'whole file\n');
  await luks(at, bytes, 'image', 'whole file\n');
  await expectImage(at('image'), bytes, { keyFile: at('key') });
});

test('an encrypted qcow2 reads over a remote source, with its parent and its data file', async () => {
  const at = scratch();
  const [driver, encryption] = KINDS['qcow2 with LUKS'];
  writeFileSync(at('base'), diskLike(MiB, 2));
  writeFileSync(at('key'), PASSPHRASE);
  const options = `${encryption},data_file=data,backing_file=base,backing_fmt=raw`;
  await run('qemu-img', ['create', ...secret(), '-f', driver, '-o', options, 'image', '2M'], { cwd: at() });
  const writes = ['-c', 'write -P 9 100k 200k', '-c', 'write -z 512k 128k'];
  const image = ['--image-opts', 'driver=qcow2,file.filename=image,encrypt.key-secret=key'];
  await run('qemu-io', [...secret(), ...writes, ...image], { cwd: at() });
  const expected = Buffer.concat([diskLike(MiB, 2)], 2 * MiB)
    .fill(9, 102_400, 307_200)
    .fill(0, 524_288, 655_360);
  const { url } = await nbdkit(['-r', 'file', `dir=${at()}`]);
  await expectImage(`${url}/image`, expected, { keyFile: at('key'), format: 'qcow2' });
});

test.each(['qcow', 'qed'])('a chain of %s images, larger than its base, reads as in QEMU', async (driver) => {
  const at = scratch();
  writeFileSync(at('base'), bytes);
  await qemuImg(
    'create',
    '-f',
    driver,
    '-b',
    'base',
    '-F',
    'raw',
    at('middle'),
    driver === 'qed' ? '33M' : '2M',
  );
  await qemuIo(
    at('middle'),
    driver,
    'write -P 1 110k 30k',
    `write -P 2 ${driver === 'qed' ? 32_700 : 1900}k 100k`,
  );
  await qemuImg('create', '-f', driver, '-b', 'middle', '-F', driver, at('top'));
  await qemuIo(at('top'), driver, 'write -z 128k 64k', 'write -P 3 1000 1000');
  // The middle's format is not recorded, so it may name a parent only with the user's leave.
  await expect(openImage(at('top'))).rejects.toThrow('--allow-ref');
  await expectImage(at('top'), await readWithQemu(at, at('top'), driver), { allowRef: [at()] });
});

test('a terabyte of nothing is mapped without reading it', async () => {
  const at = scratch();
  writeFileSync(at('base'), bytes.subarray(0, 512));
  await qemuImg('create', '-f', 'qed', '-b', 'base', '-F', 'raw', at('top'), '1T');
  await qemuIo(at('top'), 'qed', 'write 700G 64k');
  const image = await openImage(at('top'));
  const data = [];
  for await (const extent of image.extents(0, image.size)) if (extent.kind === 'data') data.push(extent);
  await image.close();
  expect(data).toMatchObject([
    { offset: 0, length: 512, depth: 1 },
    { offset: 700 * 2 ** 30, length: 65_536, depth: 0 },
  ]);
});

test('parents and data files of bridged images pass the policy', async () => {
  const at = scratch();
  mkdirSync(at('served'));
  writeFileSync(at('private'), bytes);
  await qemuImg('create', '-f', 'qed', '-b', at('private'), '-F', 'raw', at('served/top'));
  await expectImage(at('served/top'), bytes);
  await expect(openImage(at('served/top'), { noRefs: true })).rejects.toThrow('--no-refs');
  const { url } = await nbdkit(['-r', 'file', at('served/top')]);
  await expect(openImage(url)).rejects.toThrow('may not name a local file');
  renameSync(at('private'), at('moved'));
  await expect(openImage(at('served/top'))).rejects.toThrow('is missing');
  await expectImage(at('served/top'), bytes, { parent: [at('moved')] });

  const [driver, encryption] = KINDS['qcow2 with AES'];
  const options = await convert(at, bytes, 'served/split', driver, `${encryption},data_file=${at('data')}`);
  await expect(openImage(at('served/split'), options)).rejects.toThrow("outside the image's folder");
  await expectImage(at('served/split'), bytes, { ...options, allowRef: [at('data')] });
});

test.each([['qcow', ''], ['parallels', 'cluster_size=65536'], KINDS['qcow2 with AES']])(
  'what is missing from a truncated %s is an error, not zeros',
  async (driver, settings) => {
    const at = scratch();
    const options = await convert(at, noise(MiB / 4).fill(1, 512, 1024), 'image', driver, settings);
    truncateSync(at('image'), statSync(at('image')).size - 10_000);
    const image = await openImage(at('image'), options);
    onTestFinished(() => image.close());
    await expect(readRange(image)).rejects.toMatchObject({ code: 'EIO' });
    expectBytes(await readRange(image, 0, 512), noise(512));
  },
);

test('a file that ends right after its last structure is whole', async () => {
  const at = scratch();
  const empty = Buffer.alloc(16_384);
  for (const [driver, settings] of [
    ['parallels', 'cluster_size=512'],
    KINDS['qcow2 with AES'],
    ['qcow', ''],
  ]) {
    await expectImage(at(driver), empty, await convert(at, empty, driver, driver, settings));
  }
  await qemuIo(at('qcow'), 'qcow', 'write -c -P 7 0 4k');
  await expectImage(at('qcow'), empty.fill(7, 0, 4096));
});

test("a source's failure reaches the reader, and passes with it", async () => {
  const at = scratch();
  await convert(at, bytes, 'image', 'qed');
  const faults = ['error-pread-rate=100%', `error-pread-file=${at('failing')}`];
  // Far from the header, so that nothing has been read ahead.
  await qemuImg('resize', at('image'), '9M');
  await qemuIo(at('image'), 'qed', 'write -P 7 1M 8M');
  const { url } = await nbdkit(['--filter=error', 'file', at('image'), ...faults]);
  const image = await openImage(url, { retryFor: 0 });
  onTestFinished(() => image.close());
  writeFileSync(at('failing'), '');
  await expect(readRange(image, 7 * MiB, 512)).rejects.toThrow('the NBD server reports');
  rmSync(at('failing'));
  expectBytes(await readRange(image, 7 * MiB, 512), Buffer.alloc(512, 7));
});

test("QEMU's reason for refusing an image reaches the user", async () => {
  const at = scratch();
  const image = cloop(bytes);
  image.writeUInt32BE(100, 128);
  writeFileSync(at('image'), image);
  await expect(openImage(at('image'))).rejects.toThrow(
    `${at('image')}: QEMU: block_size 100 must be a multiple`,
  );
});
