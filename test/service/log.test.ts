import fs from 'node:fs';
import { expect, test } from 'vitest';
import { expectBytes } from '../support/data.js';
import { attempt, CLI, until, vdmount } from '../support/run.js';
import { BYTES, datagrams, foreground, machine, printed, setUp } from './harness.js';

/** Reading past the end of an image that has shrunk makes the mount log an error. */
const PROVOKE = 'cp disk.raw d.raw; vdmount d.raw mnt; truncate -s 0 d.raw; cat mnt/d.dd 2>/dev/null || true';

test('JSON lines carry the level, the time and the mountpoint', async () => {
  const at = setUp();
  const flags = ['--log-format', 'json', '--log-level', 'info'];
  const { child, done } = await foreground([...flags, at('disk.raw'), at('mnt')], at('mnt'));
  child.kill();
  const common = { level: 'info', mountpoint: at('mnt'), time: expect.stringMatching(/^\d{4}-.*Z$/) };
  expect(
    (await done).stderr
      .trimEnd()
      .split('\n')
      .map((line) => JSON.parse(line)),
  ).toMatchObject([
    { ...common, msg: `mounted ${at('disk.raw')} as disk.dd` },
    { ...common, bytesWritten: 0 },
  ]);
  const { code, stderr } = await vdmount([...flags, at('absent'), at('mnt')]);
  expect([code, JSON.parse(stderr).level]).toEqual([1, 'error']);
});

test('lines for the journal start with their priority, but only if stderr is the journal', async () => {
  const at = setUp();
  const script = 'exec 2>journal; JOURNAL_STREAM=$(stat -c %d:%i "$0") exec "$@"';
  for (const [stream, start] of [
    ['journal', '<3>'],
    ['disk.raw', 'vdmount: '],
  ]) {
    await attempt('sh', ['-c', script, stream, process.execPath, CLI, '-f', 'absent', 'mnt'], { cwd: at() });
    expect(fs.readFileSync(at('journal'), 'utf8')).toBe(
      `${start}${at('absent')}: no such file or directory\n`,
    );
  }
});

test('a full log disk and a closed stderr do not end a mount', async () => {
  const at = setUp();
  const { child, seen, done } = await foreground(
    ['--log-file', '/dev/full', at('disk.raw'), at('mnt')],
    at('mnt'),
  );
  await until(() => seen.stderr.includes('mounted'), 'the line that the file did not take');
  child.stderr.destroy();
  fs.truncateSync(at('disk.raw'), 0);
  expect(() => fs.readFileSync(at('mnt/disk.dd'))).toThrow('EIO');
  fs.writeFileSync(at('disk.raw'), BYTES);
  expectBytes(fs.readFileSync(at('mnt/disk.dd')), BYTES);
  child.kill();
  expect((await done).code).toBe(0);
});

test('an image is never taken for the log', async () => {
  const at = setUp();
  fs.writeFileSync(at('other.raw'), BYTES);
  fs.writeFileSync(at('text.raw'), 'text');
  for (const log of ['other.raw', 'text.raw']) {
    const { code, stderr } = await vdmount(['--log-file', log, 'text.raw', 'mnt'], { cwd: at() });
    expect([code, stderr]).toEqual([2, expect.stringContaining('cannot be the log')]);
  }
  expectBytes(fs.readFileSync(at('other.raw')), BYTES);
});

test('a mount that is refused early does not append its audit trail to a part of the image', async () => {
  const at = setUp();
  for (const name of ['disk.001', 'disk.002']) fs.writeFileSync(at(name), BYTES);
  expect((await vdmount(['--audit', 'disk.002', 'disk.001', 'absent'], { cwd: at() })).code).toBe(2);
  expectBytes(fs.readFileSync(at('disk.002')), BYTES);
});

test("a background mount's errors reach syslog", async () => {
  const at = setUp();
  const { root, path } = await machine(at);
  const heard = await datagrams(path('/dev/log'));
  expect(await root(PROVOKE)).toEqual(printed(''));
  expect(await until(() => heard()[0])).toMatch(/^<27>.*vdmount\[\d+\]: .*mnt: .*d\.raw/);
});

test('with no syslog they go to a file of bounded size, which status names', async () => {
  const at = setUp();
  const { root, path } = await machine(at);
  await root(`mkdir -m 700 /run/vdmount; head -c 1M /dev/urandom >/run/vdmount/log; ${PROVOKE}`);
  const { log } = JSON.parse((await root('vdmount status --json mnt')).stdout);
  expect(fs.readFileSync(path(log), 'utf8')).toMatch(/^\S+Z error .*mnt: .*d\.raw/);
  expect(fs.statSync(path(`${log}.old`)).size).toBe(2 ** 20);
});
