// Inputs with which the fuzzer has found faults.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { edit, put } from '../support/containers.js';
import { openQcow2 } from '../support/qcow2.js';
import { qemuImg, vdmount } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { qcow2 } from './naming.js';

test("a bitmap's highest flag, which we do not know, survives a write and a change of structure", async () => {
  const path = put(scratch()('disk'), await qcow2());
  await qemuImg('bitmap', '--add', path, 'changes');
  const flagsAt = (bytes) => bytes.lastIndexOf('changes') - 12;
  const image = await openQcow2(edit(path, (bytes) => (bytes[flagsAt(bytes)] = 0x80)));
  await image.disk.write(Buffer.alloc(512, 1), 0).finally(image.close);
  expect(await vdmount(['resize', path, '1M'])).toMatchObject({ code: 0, stderr: '' });
  const bytes = readFileSync(path);
  expect(bytes.readUInt32BE(flagsAt(bytes))).toBe(0x80000003);
});

test('a control character in a setting does not reach the terminal', async () => {
  const { stderr } = await vdmount(['--config', put(scratch()('conf'), 'remote-cache-size = \x1b2G\n')]);
  expect(stderr).toContain('\\x1b2G is no size');
});
