import fs from 'node:fs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { expectBytes, noise, random } from '../support/data.js';
import { attempt, run } from '../support/run.js';
import { codeOf, fioArgs, keepOpen, serve, SIZE, TRANSPORTS, xfsIo } from './harness.js';

const MiB = 2 ** 20;

function open(path, flags = 'r+') {
  const fd = fs.openSync(path, flags);
  // Closing fails on a mount that was cut off.
  onTestFinished(() => void codeOf(() => fs.closeSync(fd)));
  return fd;
}

function readAt(fd, offset, length) {
  const bytes = Buffer.alloc(length);
  return bytes.subarray(0, fs.readSync(fd, bytes, 0, length, offset));
}

const writeAt = (fd, bytes, offset) => fs.writeSync(fd, bytes, 0, bytes.length, offset);

describe.each(TRANSPORTS)('%s', (transport) => {
  test('cached and direct handles, and a window, all behave as one byte array', async () => {
    for (const windowed of [false, true]) {
      const [model, start, length] = [noise(MiB + 77), 5120, 600_001];
      const window = { name: 'part', window: { of: 'disk', offset: start }, length };
      const mount = await serve(transport, {
        files: [{ name: 'disk', bytes: model, writable: true }, ...(windowed ? [window] : [])],
      });
      const direct = fs.constants.O_RDWR | fs.constants.O_DIRECT;
      const ways = [
        ...['r+', direct].map((flags) => ({ fd: open(mount.path(), flags), bytes: model })),
        ...(windowed ? [{ fd: open(mount.path('part')), bytes: model.subarray(start, start + length) }] : []),
      ];
      const next = random(7);
      for (let turn = 0; turn < 300; turn++) {
        const { fd, bytes } = ways[next(ways.length)];
        const offset = next(bytes.length);
        const count = 1 + next(next(2) ? 3000 : 300_000);
        const range = bytes.subarray(offset, offset + count);
        if (next(2)) expectBytes(readAt(fd, offset, count), range, `turn ${turn}`);
        else expect(writeAt(fd, range.fill(noise(range.length, turn)), offset)).toBe(range.length);
      }
      // Nothing was synced or closed: an acknowledged write has reached the disk.
      expectBytes(fs.readFileSync(mount.at('disk')), model);
    }
  });

  test('a write shows in a window that is opened later, and writers on both sides do not deadlock', async () => {
    const mount = await serve(transport, {
      files: [
        { name: 'disk', bytes: Buffer.alloc(MiB), writable: true },
        { name: 'part', window: { of: 'disk', offset: 4096 }, length: 8192 },
      ],
    });
    expect(fs.readFileSync(mount.path('part'))[0]).toBe(0);
    await xfsIo([], mount.path(), 'pwrite -S 7 4096 1');
    expect(fs.readFileSync(mount.path('part'))[0]).toBe(7);

    const [disk, part] = await Promise.all(
      ['disk', 'part'].map((name) => fs.promises.open(mount.path(name), 'r+')),
    );
    await mount.fault({ write: { hold: true } });
    const writes = Promise.all([disk.write('a', 8192), part.write('b', 4097)]);
    await mount.when((state) => state.held === 2);
    await mount.fault();
    await writes;
    expect(`${readAt(disk.fd, 8192, 2)} ${readAt(part.fd, 4096, 2)}`).toBe('ab ab');
    await Promise.all([disk.close(), part.close()]);
  });

  test('AIO with more in flight than there is memory for, answered out of order', async () => {
    const mount = await serve(transport, {
      files: [{ name: 'disk', bytes: Buffer.alloc(40 * MiB), writable: true }],
    });
    await mount.fault({ read: { jitter: true }, write: { jitter: true } });
    await run('fio', fioArgs(mount.path(), '--bsrange=512-256k', '--size=8m'));
    await run('fio', fioArgs(mount.path(), '--bs=1m', '--iodepth=40', '--iodepth_batch=40'));
    expect((await mount.state()).counters).toMatchObject({
      errors: 0,
      bytesRead: expect.toSatisfy((n) => n >= 40 * MiB),
    });
  });

  test('shared mappings and loop devices', async () => {
    const mount = await serve(transport);
    const expected = noise(SIZE).fill(0x61, 5000, 15_000);
    await xfsIo([], mount.path(), 'mmap -rw 0 1m', 'mwrite -S 0x61 5000 10000', 'msync -s 0 1m');
    expectBytes(fs.readFileSync(mount.at('disk')), expected);

    for (const [turn, direct] of ['off', 'on'].entries()) {
      const loop = (await run('losetup', ['--find', '--show', `--direct-io=${direct}`, mount.path()])).trim();
      try {
        expectBytes(fs.readFileSync(loop), expected);
        await run('dd', [`of=${loop}`, 'bs=4k', 'seek=9', 'conv=fsync'], { input: Buffer.alloc(4096, turn) });
      } finally {
        await run('losetup', ['--detach', loop]);
      }
      expectBytes(fs.readFileSync(mount.at('disk')), expected.fill(turn, 9 * 4096, 10 * 4096));
    }
  });

  test('offsets beyond 32 bits', async () => {
    const mount = await serve(transport, {
      files: [{ name: 'disk', bytes: Buffer.alloc(0), resizable: true }],
    });
    const far = 2 ** 40 + 2 ** 31 + 5;
    writeAt(open(mount.path()), Buffer.from('far'), far);
    expect(fs.statSync(mount.path()).size).toBe(far + 3);
    expect(`${readAt(open(mount.at('disk')), far, 9)}`).toBe('far');
    expect(`${readAt(open(mount.path(), fs.constants.O_DIRECT), far, 9)}`).toBe('far');
  });

  test('only a resizable file changes its length', async () => {
    const mount = await serve(transport, {
      files: [
        { name: 'disk', bytes: noise(8192), writable: true },
        { name: 'text', bytes: Buffer.from('abc'), resizable: true },
        { name: 'info', bytes: Buffer.from('fixed') },
      ],
    });
    const fd = open(mount.path());
    fs.ftruncateSync(fd, 8192);
    expect([0, 8193].map((size) => codeOf(() => fs.ftruncateSync(fd, size)))).toEqual(['EPERM', 'EPERM']);
    expect(codeOf(() => fs.openSync(mount.path(), 'w'))).toBe('EPERM');
    expect(writeAt(fd, Buffer.from('xyz'), 8190)).toBe(2);
    expect(codeOf(() => writeAt(fd, Buffer.from('z'), 8192))).toBe('ENOSPC');
    expectBytes(fs.readFileSync(mount.path()), noise(8192).fill('xy', 8190));

    fs.appendFileSync(mount.path('text'), 'def');
    expect(fs.readFileSync(mount.path('text'), 'utf8')).toBe('abcdef');
    fs.writeFileSync(mount.path('text'), 'g');
    expect(fs.readFileSync(mount.at('text'), 'utf8')).toBe('g');
    expect(codeOf(() => fs.openSync(mount.path('info'), 'r+'))).toBe('EACCES');
    const refused = (await mount.state()).logged.map(({ action, code }) => `${action} ${code}`);
    expect(refused).toEqual([...Array(3).fill('resize EPERM'), ...Array(3).fill('write ENOSPC')]);
  });

  test.each([{ readOnly: true }, { mountOptions: ['ro'] }])('%j gives EROFS', async (options) => {
    const mount = await serve(transport, { scratch: true, ...options });
    expect(codeOf(() => fs.openSync(mount.path(), 'r+'))).toBe('EROFS');
    expect(codeOf(() => fs.mkdirSync(mount.path('new')))).toBe('EROFS');
    expectBytes(fs.readFileSync(mount.path()), noise(SIZE));
  });

  test('fsync, O_SYNC and the last close reach the disk, and their failures the writer', async () => {
    const mount = await serve(transport);
    const { O_RDWR, O_DSYNC, O_SYNC, O_DIRECT } = fs.constants;
    const page = noise(4096);
    const fd = fs.openSync(mount.path(), 'r+');
    await mount.fault({ flush: { code: 'ENOSYS' } });
    for (const flags of [O_DSYNC, O_SYNC, O_DSYNC | O_DIRECT]) {
      const synchronous = fs.openSync(mount.path(), O_RDWR | flags);
      expect(codeOf(() => writeAt(synchronous, page, 0))).toBe('EIO');
      fs.closeSync(synchronous);
    }
    expect(codeOf(() => fs.fsyncSync(fd))).toBe('EIO');

    const before = (await mount.state()).counters.errors;
    writeAt(fd, page, 0);
    await mount.fault({ flush: { code: 'ENOSPC' } });
    fs.closeSync(fd);
    await mount.when((state) => state.counters.errors === before + 1);
    await mount.fault();
    const later = open(mount.path());
    expect([1, 2].map(() => codeOf(() => fs.fsyncSync(later)))).toEqual(['ENOSPC', undefined]);
  });

  test('errors get a sane errno, a count and a bounded number of log lines', async () => {
    const mount = await serve(transport);
    const fd = open(mount.path(), fs.constants.O_RDWR | fs.constants.O_DIRECT);
    const told = { ENOSPC: 'ENOSPC', EFBIG: 'EFBIG', EROFS: 'EROFS', ENOENT: 'EIO', EINTR: 'EIO' };
    for (const [code, expected] of Object.entries(told)) {
      await mount.fault({ read: { code }, write: { code } });
      expect(codeOf(() => readAt(fd, 512, 512))).toBe('EIO');
      expect(codeOf(() => writeAt(fd, noise(512), 0))).toBe(expected);
    }
    for (let turn = 0; turn < 90; turn++) codeOf(() => readAt(fd, 0, 512));
    await mount.fault();
    expectBytes(readAt(fd, 0, 512), noise(512));
    await mount.unmount('force');
    await mount.when((state) => state.drained);
    const { logged, counters } = await mount.state();
    expect(counters.errors).toBe(100);
    expect(logged[0]).toMatchObject({
      event: 'error',
      offset: 512,
      message: 'cannot read disk: injected ENOSPC',
    });
    expect(logged.slice(20)).toMatchObject([{ event: 'error', unlogged: 80 }]);
  });

  test('the page cache is kept between opens', async () => {
    const mount = await serve(transport);
    fs.readFileSync(mount.path());
    await mount.fault({ read: { code: 'EIO' } });
    expectBytes(fs.readFileSync(mount.path()), noise(SIZE));
  });
});

describe('what needs the shim', () => {
  test('SEEK_DATA and SEEK_HOLE, so that cp does not read holes', async () => {
    const data = [1, 5, 9].map((start) => [start * MiB, start * MiB + 65536]);
    const bytes = Buffer.alloc(32 * MiB);
    for (const [start, end] of data) bytes.fill('data', start, end);
    const mount = await serve('native-shim', { files: [{ name: 'disk', bytes, data }] });
    const seek = async (how) =>
      (await xfsIo(['-r'], mount.path(), `seek ${how}`)).match(/\d+|EOF/g).join(' ');
    expect(await seek('-d 0')).toBe(`${MiB}`);
    expect((await mount.state()).calls.extent).toBeLessThanOrEqual(4);
    expect(await seek('-a -r 0')).toBe(`0 ${data.flat().join(' ')}`);
    expect(await seek(`-d ${10 * MiB}`)).toBe('EOF');

    await run('cp', [mount.path(), mount.at('copy')]);
    expectBytes(fs.readFileSync(mount.at('copy')), bytes);
    expect((await mount.state()).counters.bytesRead).toBeLessThan(16 * MiB);
  });

  test('punching and zeroing, seen through a mapping of a window', async () => {
    const mount = await serve('native-shim', {
      files: [
        { name: 'disk', bytes: Buffer.alloc(SIZE, 0xee), writable: true },
        { name: 'part', window: { of: 'disk', offset: 512 }, length: MiB },
      ],
    });
    const part = keepOpen(mount.path('part'));
    expect(await part('mmap -r 0 64k', 'mread -v 0 2')).toContain('ee ee');
    await xfsIo([], mount.path(), 'fpunch 513 9000', 'fzero 1m 100', 'falloc 0 2m', `fpunch ${SIZE - 10} 1m`);
    expect(await part('mread -v 0 2')).toContain('ee 00');
    const expected = Buffer.alloc(SIZE, 0xee)
      .fill(0, 513, 9513)
      .fill(0, MiB, MiB + 100)
      .fill(0, SIZE - 10);
    expectBytes(fs.readFileSync(mount.path()), expected);
    expect((await attempt('fallocate', ['-l', SIZE + 1, mount.path()])).stderr).toMatch(/No space/);
  });
});
