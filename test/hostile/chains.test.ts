// Parents that lead in circles, to too many images, or through something that was not vetted.
import { mkdirSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { openerFor, openLayer } from '../../src/open/layer.js';
import { namedTarget } from '../../src/open/target.js';
import { Session, withSession } from '../../src/open/session.js';
import { openWritable } from '../../src/open/writable.js';
import { put } from '../support/containers.js';
import { expectImage, noise } from '../support/data.js';
import { qemuImg } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { overInputs, qcow2, SIZE, withHint } from './naming.js';

/** Why the image does not open, and how many names were followed to learn it. */
async function refusal(name) {
  const session = new Session({});
  const { reason } = await openLayer(session, namedTarget(session, name)).catch((error) => error);
  await session.close();
  return [reason, session.followed];
}

test('a loop is seen at its first turn, however it is spelled', async () => {
  const at = scratch();
  mkdirSync(at('vm'));
  symlinkSync('.', at('vm/here'));
  symlinkSync('top', at('vm/alias'));
  for (const name of ['top', './top', '../vm/top', 'here/top', 'alias', `file://${at('vm/%74op')}`]) {
    const top = put(at('vm/top'), await qcow2({ name, format: 'qcow2' }));
    expect(await refusal(top), name).toEqual(['the chain of parents is a loop', 1]);
  }
});

test('a fault at the bottom of a chain is met once, though each parent has two spellings', async () => {
  const at = scratch();
  for (let level = 0; level < 40; level++) put(at(`vm/${level}.vmdk`), withHint(`../vm/${level + 1}.vmdk`));
  expect(await refusal(at('vm/0.vmdk'))).toEqual([expect.stringContaining('40.vmdk is missing'), 40]);
});

test('overlays that each name the next twice do not multiply', async () => {
  const at = scratch();
  for (let level = 0; level < 40; level++) {
    put(at(`${level}`), await overInputs([`${level + 1}`, `${level + 1}`], 'qcow2'));
  }
  put(at('40'), await qcow2());
  expect(await refusal(at('0'))).toEqual([
    expect.stringMatching(/40 more than 16 times/),
    expect.toSatisfy((count) => count < 100),
  ]);
});

test('the names that are followed have a bound, even where none leads anywhere', async () => {
  const session = new Session({});
  const opener = openerFor(session, namedTarget(session, scratch()('top')), undefined);
  const names = Array.from({ length: 4097 }, (_, index) => `${index}`);
  await expect(opener.parent({ names })).rejects.toThrow('more than 4096 images');
});

test('header extensions have a bound', async () => {
  const bytes = await qcow2({ clusterSize: 16_384, dataFiles: Array(1025).fill('') });
  expect(await refusal(put(scratch()('top'), bytes))).toEqual(['it has more than 1024 header extensions', 0]);
});

test('a chain may be 1,000 images deep, and no deeper', async () => {
  const at = scratch();
  put(at('1000'), noise(SIZE));
  for (let level = 0; level < 1000; level++) {
    put(at(`${level}`), await qcow2({ name: `${level + 1}`, format: level < 999 ? 'qcow2' : 'raw' }));
  }
  await expectImage(at('1'), noise(SIZE));
  expect(await refusal(at('0'))).toEqual(['the chain is more than 1000 images deep', 999]);
});

test("--allow-ref admits a parent, and does not vouch for a guest's header in it", async () => {
  const at = scratch();
  put(at('images/base'), await qcow2({ name: put(at('secret'), noise(SIZE)), format: 'raw' }));
  const top = put(at('top'), await qcow2({ name: 'images/base' }));
  await expect(openImage(top, { allowRef: [at('images')] })).rejects.toThrow('a guest can write any header');
});

test('the file that an AFD folder stands for is vetted like the folder', async () => {
  const at = scratch();
  mkdirSync(at('images/case.afd'), { recursive: true });
  symlinkSync(put(at('secret'), noise(SIZE)), at('images/case.afd/file_000.aff'));
  put(at('base'), await qcow2({ name: 'images/case.afd', format: 'raw' }));
  const top = put(at('top'), await qcow2({ name: 'base' }));
  await expect(openImage(top, { allowRef: [at('images')] })).rejects.toThrow(/refused to open .+file_000/);
});

test('of two data files that an image names, the one that QEMU would open is judged', async () => {
  const at = scratch();
  put(at('case/data'), Buffer.alloc(SIZE));
  put(at('case/base'), await qcow2({ dataFiles: ['data', put(at('secret'), noise(SIZE))] }));
  await qemuImg('create', '-u', '-f', 'qed', '-b', 'base', '-F', 'qcow2', at('case/top'), SIZE);
  const opening = withSession({ allowRef: [at('case')] }, (session) => openWritable(session, at('case/top')));
  await expect(opening).rejects.toThrow(/refused to open .+secret/);
});
