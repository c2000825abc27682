import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { readEnvironment } from '../../examples/archive/environment.js';
import { sha256 } from '../support/data.js';
import { qemuImg } from '../support/run.js';
import { mountsUnder, scratch } from '../support/scratch.js';
import { launch, projectFile } from './machine.js';

const SAMPLE = readFileSync(projectFile('examples/archive/environment.json'), 'utf8');

test('the archive example boots its environment, and a session keeps its changes', async () => {
  const at = scratch();
  const server = launch('examples/archive/serve.js', ['--http', '0', '--nbd', '0', at('the archive')]);
  const [, http, nbd] = await server.prints(/Serving it as (\S+) and (\S+) /);
  writeFileSync(at('pc.json'), SAMPLE.replaceAll(/http:\/\/.*?\//g, http).replaceAll(/nbd:\/\/.*?\//g, nbd));
  const stored = () =>
    ['0001', '0002', '0003'].map((name) => sha256(readFileSync(at('the archive/store', name))));
  const before = stored();
  const start = (...options) => launch('examples/archive/start.js', [...options, at('pc.json'), at('a, b')]);

  const first = await start().ended;
  expect(first.output).toMatch(
    /booted from the sample system\n.*boot count 0001\n.*CD is ENCYCLOPEDIA *\n.*floppy is LETTERS *\n/,
  );
  expect(first.code).toBe(0);

  const held = start('--mount-only');
  const { input: printed } = await held.prints('Mounted until Ctrl-C');
  const media = [
    ...printed.matchAll(/^VBoxManage storageattach 'Sample PC' .* --type (\w+) --medium '(.*)'$/gm),
  ];
  expect(media.map(([, type]) => type)).toEqual(['hdd', 'dvddrive', 'fdd']);
  expect(readFileSync(media[0][2]).includes('boot count 0001')).toBe(true);
  expect(media.slice(1).map(([, , path]) => sha256(readFileSync(path)))).toEqual(before.slice(1));

  expect(await start().ended).toEqual({ code: 1, output: expect.stringContaining('is mounted already') });
  expect(mountsUnder(at())).toHaveLength(3);
  expect((await held.ctrlC()).code).toBe(0);
  expect(mountsUnder(at())).toEqual([]);
  await qemuImg('check', at('a, b/changes.qcow2'));
  expect(stored()).toEqual(before);
  expect((await server.ctrlC()).code).toBe(0);
});

function read(content) {
  const path = scratch()('pc.json');
  writeFileSync(path, content);
  return readEnvironment(path);
}

test.each([
  ['a byte-order mark', `\ufeff${SAMPLE}`],
  ['UTF-16', Buffer.from(`\ufeff${SAMPLE}`, 'utf16le')],
  ['big-endian UTF-16', Buffer.from(`\ufeff${SAMPLE}`, 'utf16le').swap16()],
  ['spaces around a URL', SAMPLE.replace('"nbd:', '" nbd:')],
])('an environment with %s reads the same', (_, content) => {
  expect(read(content)).toEqual(JSON.parse(SAMPLE));
});

test.each([
  [Buffer.from(SAMPLE.replace('PC', 'Büro'), 'latin1'), 'save it as UTF-8'],
  [SAMPLE.replace('cdrom', 'cd'), '"cd" is not one of the keys'],
  [SAMPLE.replace('32', '"32M"'), '"memoryMiB" is "32M"; it must be a whole number'],
  [SAMPLE.replace('"version": 1', '"version": 2'), '"version" is 2; it must be 1'],
  [SAMPLE.replace(/"system".*/, ''), '"system" is missing'],
  ['[]', 'one JSON object'],
])('a faulty environment is refused with its cause (%#)', (content, cause) => {
  expect(() => read(content)).toThrow(cause);
});
