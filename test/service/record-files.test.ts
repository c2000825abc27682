// Which files a log and an audit trail may go into.
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { mount } from '../support/mount.js';
import { run, vdmount } from '../support/run.js';
import { BYTES, setUp } from './harness.js';

const TEXT = 'a line of text\n'.repeat(2 ** 17).slice(0, 2 ** 20);

test.each(['--log-file', '--audit'])('%s goes into no input, key file or read-only file', async (flag) => {
  const at = setUp();
  const files = { 'e.001': BYTES, 'e.002': TEXT, key: 'secret', kept: 'notes\n' };
  for (const [name, content] of Object.entries(files)) fs.writeFileSync(at(name), content);
  fs.chmodSync(at('kept'), 0o444);
  fs.linkSync(at('key'), at('link'));
  for (const [line, reason] of Object.entries({
    'e.002 e.001 mnt': /e.002 is one of the images/,
    'e.002 e.001 missing': /does not exist/,
    'link --key-file key disk.raw mnt': /a key file/,
    'kept disk.raw mnt': /read-only/,
  })) {
    expect((await vdmount([flag, ...line.split(' ')], { cwd: at() })).stderr).toMatch(reason);
  }
  for (const [name, content] of Object.entries(files))
    expect(fs.readFileSync(at(name)).equals(Buffer.from(content)), name).toBe(true);
});

test("a log that would be a set's next part is not left behind", async () => {
  const at = setUp();
  for (const name of ['e.001', 'e.002']) fs.writeFileSync(at(name), BYTES);
  expect((await vdmount(['--log-file', 'e.003', 'e.001', 'mnt'], { cwd: at() })).code).toBe(2);
  expect(fs.existsSync(at('e.003'))).toBe(false);
});

test('lines follow what others wrote, and a line that a full disk tore', async () => {
  const at = setUp();
  fs.mkdirSync(at('small'));
  await run('mount', ['-t', 'tmpfs', '-o', 'size=16k', 'small', at('small')]);
  fs.writeFileSync(at('log'), 'case 17');
  const disk = await mount(['--audit', 'small/trail', '--log-file', 'log', 'disk.raw'], at('mnt'), {
    cwd: at(),
  });
  // The next record starts in the last page that there is room for.
  fs.appendFileSync(at('small/trail'), `"${'x'.repeat(4096 - 20 - fs.statSync(at('small/trail')).size)}"\n`);
  expect(() => fs.writeFileSync(at('small/filler'), BYTES)).toThrow(/ENOSPC/);
  await vdmount(['measure', at('mnt')]);
  fs.rmSync(at('small/filler'));
  await disk.unmount();
  const lines = fs.readFileSync(at('small/trail'), 'utf8').split('\n');
  expect(lines[2]).toBe('{"version":1,"tim');
  expect(lines.slice(3, -1).map((line) => JSON.parse(line).event)).toContain('unmount');
  expect(fs.readFileSync(at('log'), 'utf8')).toMatch(/^case 17\n\S+ info .*mounted/);
});
