import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parseXmountNumber } from '../../src/options/xmount.js';
import { openInputs } from '../../src/open/inputs.js';
import { openLayer } from '../../src/open/layer.js';
import { namedTarget } from '../../src/open/target.js';
import { withSession } from '../../src/open/session.js';
import { expectDisk, noise } from '../support/data.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { byXmount } from '../support/xmount.js';

function files() {
  const at = scratch();
  const sizes = { 'a.raw': 1_300_001, 'b.raw': 1_100_000, 'c.raw': 700_003 };
  for (const [name, size] of Object.entries(sizes)) writeFileSync(at(name), noise(size, name));
  return at;
}

const using = (stack, use = () => {}) =>
  withSession({}, async (session) =>
    use(
      await openInputs(session, stack, (name, format) =>
        openLayer(session, namedTarget(session, name, { format })),
      ),
    ),
  );

test.each([
  ['joined files', [['c.raw', 'a.raw']], { offset: 600_000, sizeLimit: 200_000 }],
  ['combined inputs', [['a.raw'], ['b.raw', 'c.raw']], { offset: 777, sizeLimit: 1_000_000 }],
  ['raid0', [['a.raw'], ['b.raw']], { morph: 'raid0' }],
  [
    'raid0 of cut inputs',
    [['a.raw'], ['b.raw'], ['c.raw']],
    { morph: 'raid0', morphOptions: { raid_chunksize: '0x3001' }, offset: 5 },
  ],
])('%s read as in xmount', async (_, names, settings) => {
  const at = files();
  const inputs = names.map((input) => ({ format: 'raw', files: input.map((name) => at(name)) }));
  const { morph, morphOptions, offset, sizeLimit } = settings;
  const morphopts = morphOptions && Object.entries(morphOptions)[0].join('=');
  const options = Object.entries({ morph, morphopts, offset, sizelimit: sizeLimit });
  const expected = await byXmount([
    ...inputs.flatMap((input) => ['--in', 'raw', ...input.files]),
    ...options.flatMap(([name, value]) => (value ? [`--${name}`, value] : [])),
  ]);
  await using({ inputs, ...settings }, async (layer) => {
    expect(layer).toMatchObject({ format: 'stack', name: names[0][0], qemuIncompatible: true });
    await expectDisk(layer.disk, expected);
  });
});

test('a plain input is its own layer; a cut one keeps its facts but not as its own hashes', async () => {
  const at = files();
  await run('affconvert', ['-q', '-o', at('a.aff'), at('a.raw')]);
  const inputs = [{ files: [at('a.aff')] }];
  const { format, evidence } = await using({ inputs, morph: 'combine', offset: 0 }, (layer) => layer);
  expect(format).toBe('aff');
  await using({ inputs, sizeLimit: 9e9, offset: 1 }, (layer) => {
    expect(layer.disk.size).toBe(1_300_000);
    expect(layer.evidence.hashes).toEqual({});
    expect(Object.fromEntries(layer.facts)).toMatchObject({
      'MD5 of input 1': evidence.hashes.md5,
      'Bad sectors': '0',
    });
  });
});

test('the files of a set may all be named, in any order, but no others', async () => {
  const at = files();
  await run('split', ['-n', 3, at('a.raw'), at('part.')]);
  const parts = [at('part.ac'), at('part.aa'), at('part.ab')];
  await using({ inputs: [{ format: 'split', files: parts }] }, ({ disk }) =>
    expectDisk(disk, noise(1_300_001, 'a.raw')),
  );
  await expect(using({ inputs: [{ files: [at('a.raw'), at('b.raw')] }] })).rejects.toThrow(
    'b.raw is no further part',
  );
});

test.each([
  [{ offset: 1_100_000 }, 'b.raw: --offset 1100000 leaves nothing'],
  [{ offset: -1 }, 'numbers of bytes'],
  [{ morph: 'toString' }, 'unknown morph'],
  [{ morph: 'unallocated' }, 'takes one input'],
  [{ morph: 'raid0', morphOptions: { raid_chunksize: '0' } }, 'raid_chunksize is 0'],
  [{ morph: 'raid0', morphOptions: { raid_chunksize: '1200000' } }, 'the smallest input'],
])('%j is refused', async (settings, message) => {
  const at = files();
  const inputs = [{ files: [at('a.raw')] }, { files: [at('b.raw')] }];
  await expect(using({ inputs, ...settings })).rejects.toThrow(message);
});

test('numbers are read as xmount reads them', () => {
  expect(['0', '512', '0x1F', '010', ' 7'].map((text) => parseXmountNumber(text, 'it'))).toEqual([
    0, 512, 31, 8, 7,
  ]);
  for (const text of ['', '-1', '1.5', '1e3', '09', '9007199254740993']) {
    expect(() => parseXmountNumber(text, 'it')).toThrow('takes a number');
  }
});
