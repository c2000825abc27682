import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { run, until } from '../support/run.js';
import { codeOf, serve, TRANSPORTS } from './harness.js';

const files = [
  { name: 'dísk 1.vmdk', bytes: Buffer.from('disk'), writable: true },
  { name: 'link', target: 'dísk 1.vmdk' },
];
const [DISK] = files.map(({ name }) => name);

describe.each(TRANSPORTS)('%s', (transport) => {
  test('files, links, attributes and free space', async () => {
    const { path, mountpoint } = await serve(transport, { files });
    expect(fs.readdirSync(mountpoint)).toEqual([DISK, 'link']);
    expect(fs.readlinkSync(path('link'))).toBe(DISK);
    expect(fs.readFileSync(path('link'), 'utf8')).toBe('disk');
    expect(fs.statSync(path(DISK))).toMatchObject({ size: 4, mode: 0o100600, nlink: 1 });
    expect(codeOf(() => fs.statSync(path('other')))).toBe('ENOENT');
    expect(codeOf(() => fs.writeFileSync(path('other'), ''))).toBe('EACCES');
    fs.utimesSync(path(DISK), 1000, 1000);
    expect(fs.statSync(path(DISK)).mtimeMs).toBe(1e6);
    fs.writeFileSync(path(DISK), 'D', { flag: 'r+' });
    expect(fs.statSync(path(DISK)).mtimeMs).toBeGreaterThan(1e6);
    const { bavail, bsize } = fs.statfsSync(mountpoint);
    expect(bavail * bsize).toBe(2 ** 40);
  });

  test("VMware's lock folders come and go, and the given files stay", async () => {
    const { path, mountpoint } = await serve(transport, { files, scratch: true });
    const lock = (name = '') => path(`${DISK}.lck/${name}`);
    fs.mkdirSync(lock());
    fs.mkdirSync(lock('D1.lck'));
    fs.writeFileSync(lock('E1.lck'), 'owner', { flag: 'wx' });
    fs.writeFileSync(lock('M1.lck'), 'replaced');
    fs.chmodSync(lock('E1.lck'), 0o644);
    fs.renameSync(lock('E1.lck'), lock('M1.lck'));
    fs.rmdirSync(lock('D1.lck'));
    expect(fs.readdirSync(lock())).toEqual(['M1.lck']);
    expect(fs.readFileSync(lock('M1.lck'), 'utf8')).toBe('owner');
    expect(codeOf(() => fs.mkdirSync(lock()))).toBe('EEXIST');
    expect(codeOf(() => fs.rmdirSync(lock()))).toBe('ENOTEMPTY');

    const attacks = [
      () => fs.unlinkSync(path(DISK)),
      () => fs.unlinkSync(path('link')),
      () => fs.renameSync(path(DISK), path('moved')),
      () => fs.renameSync(lock('M1.lck'), path(DISK)),
      () => fs.chmodSync(path(DISK), 0o777),
    ];
    expect(attacks.map(codeOf)).toEqual(attacks.map(() => 'EPERM'));
    fs.rmSync(lock(), { recursive: true });
    expect(fs.readdirSync(mountpoint)).toEqual([DISK, 'link']);
  });

  test('an editor can save a resizable file by renaming another over it', async () => {
    const text = { name: 'text', bytes: Buffer.from('one two'), resizable: true };
    const { path, at, mountpoint, fault } = await serve(transport, { files: [text], scratch: true });
    for (const [edit, expected] of [
      ['s/two/and three/', 'one and three'],
      ['s/one and //', 'three'],
    ]) {
      await run('sed', ['-i', edit, path('text')]);
      expect([path, at].map((place) => fs.readFileSync(place('text'), 'utf8'))).toEqual([expected, expected]);
    }
    fs.appendFileSync(path('text'), '!');
    expect(fs.readFileSync(at('text'), 'utf8')).toBe('three!');
    expect(codeOf(() => fs.unlinkSync(path('text')))).toBe('EPERM');
    expect(fs.readdirSync(mountpoint)).toEqual(['text']);
    expect(fs.statfsSync(mountpoint).ffree).toBe(256);

    await fault({ write: { code: 'ENOSPC' } });
    fs.writeFileSync(path('new'), 'four');
    expect(codeOf(() => fs.renameSync(path('new'), path('text')))).toBe('ENOSPC');
    expect(fs.readFileSync(path('text'), 'utf8')).toBe('three!');
  });

  test('scratch memory is bounded, and comes back', async () => {
    const { path, mountpoint } = await serve(transport, { files, scratch: true });
    expect(codeOf(() => fs.writeFileSync(path('big'), Buffer.alloc(5 * 2 ** 20, 1)))).toBe('ENOSPC');
    expect(codeOf(() => fs.truncateSync(path('big'), 2 ** 40))).toBe('ENOSPC');
    fs.unlinkSync(path('big'));
    await until(() => fs.statfsSync(mountpoint).ffree === 256);
    fs.writeFileSync(path('big'), Buffer.alloc(4 * 2 ** 20, 1));
    for (const size of [2, 3]) fs.truncateSync(path('big'), size);
    expect([...fs.readFileSync(path('big'))]).toEqual([1, 1, 0]);

    const names = Array.from({ length: 255 }, (_, index) => `${index}`.padStart(255, 'n'));
    for (const name of names) fs.mkdirSync(path(name));
    expect(codeOf(() => fs.mkdirSync(path('more')))).toBe('ENOSPC');
    expect(fs.readdirSync(mountpoint).sort()).toEqual([DISK, 'link', 'big', ...names].sort());
  });
});
