import { copyFileSync, truncateSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { compare } from '../../src/commands/inspect/compare.js';
import { edit } from '../support/containers.js';
import { diskLike, noise, random } from '../support/data.js';
import { acquire, flipByte } from '../support/ewf.js';
import { qemuImg, qemuIo } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { both, expectRefusal, makeKinds, succeed } from './kinds.js';

test("the verdicts, words and exit codes are qemu-img's", async () => {
  const at = scratch();
  await makeKinds(at);
  await qemuImg('convert', at('chain.qcow2'), at('longer.raw'));
  truncateSync(at('longer.raw'), 7 << 20);
  copyFileSync(at('longer.raw'), at('tail.raw'));
  await qemuIo(at('tail.raw'), 'raw', 'w -P 1 6292000 1');
  copyFileSync(at('chain.qcow2'), at('twin.qcow2'));
  const lines = [
    ...['stream.vmdk', 'dynamic.vhdx', 'packed.qcow2', 'old.qcow2', 'longer.raw', 'tail.raw'].map(
      (name) => `chain.qcow2 ${name}`,
    ),
    ...['longer.raw', 'twin.qcow2', 'sparse.vmdk'].map((name) => `-s chain.qcow2 ${name}`),
    '-f raw -F qcow2 chain.qcow2 twin.qcow2',
    '-q tail.raw chain.qcow2',
    'chain.qcow2 missing',
  ];
  for (const line of lines) {
    const { ours, theirs } = await both(at, ['compare', ...line.split(' ')]);
    expect.soft([ours.code, ours.stdout], line).toEqual([theirs.code, theirs.stdout]);
  }
  await expectRefusal(at, ['compare', 'chain.qcow2', 'tail.raw'], /first byte that differs is at 6292000/);
  await expectRefusal(at, ['compare', 'chain.qcow2'], /missing required/, 2);

  edit(at('twin.qcow2'), (bytes) => bytes.writeUInt16BE(512, Number(bytes.readBigUInt64BE(40)) + 6));
  await expectRefusal(at, ['compare', 'chain.qcow2', 'twin.qcow2'], /twin.qcow2.*unaligned/, 3);
});

test('the first of several differences is found', async () => {
  const at = scratch();
  const [bytes, next] = [diskLike(6_000_001), random(1)];
  writeFileSync(at('a'), bytes);
  for (let turn = 0; turn < 8; turn++) {
    const offsets = turn ? [next(bytes.length), next(bytes.length), next(bytes.length)] : [bytes.length - 1];
    const other = Buffer.from(bytes);
    for (const offset of offsets) other[offset] ^= 1;
    writeFileSync(at('b'), other);
    expect((await compare(at('a'), at('b'))).finding).toEqual({
      kind: 'content',
      offset: Math.min(...offsets),
    });
  }
});

test('evidence is compared, and damage in it is no difference but an error', async () => {
  const at = scratch();
  const [first] = await acquire(at, 'case', diskLike(2 << 20));
  expect(await succeed(at, 'compare', first, 'case-source')).toBe('Images are identical.\n');
  flipByte(first, 100_000);
  await expectRefusal(at, ['compare', first, 'case-source'], /case.E01/, 4);
});

test('one byte that differs is found wherever the two files keep it', async () => {
  const at = scratch();
  const next = random(2);
  writeFileSync(at('base'), noise(20 << 20));
  await qemuImg('create', '-f', 'qcow2', '-b', 'base', '-F', 'raw', at('top'));
  await qemuIo(at('top'), 'qcow2', 'w -P 1 9M 1M', 'w -P 2 1M 1M', 'w -P 3 17M 2M');
  await qemuImg('convert', at('top'), at('flat'));
  await qemuImg('convert', '-O', 'vdi', at('top'), at('vdi'));
  await qemuImg('convert', '-O', 'qcow2', '-o', `data_file=${at('data')}`, at('top'), at('split'));
  for (const offset of [0, (2 << 20) - 1, 9 << 20, 16 << 20, (20 << 20) - 1, next(20 << 20)]) {
    flipByte(at('flat'), offset);
    for (const other of ['top', 'vdi', 'split'])
      expect((await compare(at(other), at('flat'))).finding, other).toEqual({ kind: 'content', offset });
    flipByte(at('flat'), offset);
  }
  expect((await compare(at('flat'), at('top'))).finding).toBeUndefined();
});
