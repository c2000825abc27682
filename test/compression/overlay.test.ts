// What an overlay costs on a file with large blocks, and what it can still tell of that base.
import { expect, test } from 'vitest';
import { MiB } from '../../src/base/units.js';
import { vdmount, vdmountOk } from '../commands/in-process.js';
import { put } from '../support/containers.js';
import { faultyHttp } from '../support/faulty-http.js';
import { scratch } from '../support/scratch.js';
import { flipped, pack } from './packers.js';

test('an overlay decodes no block in the middle, and still knows its base', async () => {
  const [at, plain] = [scratch(), Buffer.alloc(3 * MiB, 'disk')];
  const [block, other] = [plain, flipped(plain, MiB)].map((bytes) => pack('xz -0', bytes));
  const between = (middle) => Buffer.concat([block, ...Array(6).fill(middle), block]);
  const quiet = { code: 0, stderr: '' };

  // To decode any of these blocks would fail.
  const server = await faultyHttp(between(flipped(block, 99)));
  await vdmountOk('create', '-b', server.url('d.xz'), at('o.qcow2'));
  expect(await vdmount(['info', at('o.qcow2')])).toMatchObject(quiet);

  [server.bytes, server.validators] = [between(other), { etag: '"two"' }];
  expect((await vdmount(['convert', at('o.qcow2'), at('out')])).stderr).toContain('has other content');

  const unpacked = put(at('d'), Buffer.concat(Array(8).fill(plain)));
  const { code, stderr } = await vdmount(['rebase', '-u', '-b', unpacked, '-F', 'raw', at('o.qcow2')]);
  expect([code, stderr]).toEqual([1, expect.stringContaining('the parts compared are the same')]);
});
