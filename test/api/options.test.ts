import fs from 'node:fs';
import { expect, test } from 'vitest';
import { MiB } from '../../src/base/units.js';
import { mountImage, openImage, unmount } from '../../src/index.js';
import { expectBytes, expectImage, noise } from '../support/data.js';
import { qemuImg } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const BYTES = noise(MiB);

function setUp() {
  const at = scratch();
  fs.writeFileSync(at('base.raw'), BYTES);
  fs.mkdirSync(at('mnt'));
  return at;
}

test('noRefs, in and offset take effect in openImage', async () => {
  const at = setUp();
  await qemuImg('create', '-f', 'qcow2', '-b', 'base.raw', '-F', 'raw', at('child'));
  await expect(openImage(at('child'), { noRefs: true })).rejects.toThrow('--no-refs');
  await expectImage(at('child'), BYTES, { noRefs: false, parent: null });
  await expectImage(at('child'), fs.readFileSync(at('child')), { in: 'RAW' });
  await expectImage(at('child'), BYTES.subarray(4096, 5096), { offset: 4096, sizelimit: 1000 });
  await expectImage(at('child'), BYTES.subarray(7), { morph: 'trim', morphopts: 'offset=7' });
});

test('mountImage writes to a cache, which openImage then shows', async () => {
  const at = setUp();
  const options = { in: 'raw', offset: 512, cache: at('changes') };
  await expectImage(at('base.raw'), BYTES.subarray(512), options);
  const mount = await mountImage(at('base.raw'), at('mnt'), { ...options, out: 'DD' });
  fs.writeFileSync(mount.file, 'new', { flag: 'r+' });
  await mount.unmount();
  await expectImage(at('base.raw'), Buffer.from(BYTES.subarray(512)).fill('new', 0, 3), options);
  expectBytes(fs.readFileSync(at('base.raw')), BYTES);
});

test.each([
  [{ noRefs: 'yes' }, 'noRefs must be true or false, not this string'],
  [{ allowRef: '/images' }, 'allowRef must be an array, each item a string'],
  [{ offset: -1 }, 'offset must be a number of bytes, not -1'],
  [{ onCorrupt: 'skip' }, "onCorrupt cannot be 'skip'. Allowed choices are error, zero."],
  [{ morphopts: { stripes: '2' } }, 'morphopts must be an object of strings'],
  [{ log: console.log }, 'log must be a logger'],
  ['raw', 'must be an object'],
])('%o is rejected', async (options, message) => {
  const refusal = { code: 'EINVAL', message: expect.stringContaining(message) };
  await expect(openImage('absent', options)).rejects.toMatchObject(refusal);
  await expect(mountImage('absent', 'nowhere', options)).rejects.toMatchObject(refusal);
});

test.each(['norefs', 'refs', 'signRequest', 'overlayUse', 'linkParentName', 'toString'])(
  '%s is no option',
  async (name) => {
    const refusal = { code: 'EINVAL', message: expect.stringContaining(`has no option '${name}'`) };
    await expect(openImage('absent', { [name]: true })).rejects.toMatchObject(refusal);
    await expect(mountImage('absent', 'nowhere', { [name]: true })).rejects.toMatchObject(refusal);
    await expect(unmount('nowhere', { [name]: true })).rejects.toMatchObject(refusal);
  },
);
