import { expect, test } from 'vitest';
import { VdmountError } from '../../src/base/error.js';
import { parseLocation } from '../../src/sources/location.js';
import { openConnection } from '../../src/sources/nbd/connection.js';
import { writableExportDisk } from '../../src/sources/nbd/disk.js';
import { openLink } from '../../src/sources/nbd/link.js';
import { read } from '../../src/sources/nbd/queries.js';
import { TransientError } from '../../src/sources/remote/object.js';
import { Session } from '../../src/open/session.js';
import { diskLike, expectBytes, expectDisk, noise, random, readRange } from '../support/data.js';
import { chunk, nbdObject, optionReply, pack, scriptedServer, simpleReply } from '../support/nbd.js';
import { until } from '../support/run.js';

const size = 200_000;
const bytes = diskLike(size);
const [NONE, DATA, HOLE, STATUS, ERROR] = [0, 1, 2, 5, 0x8001];

const data = (request, done, start, end) =>
  chunk(request, DATA, done, [8, start], bytes.subarray(start, end));
const proper = (request) =>
  request.command === 7
    ? chunk(request, STATUS, true, [4, 9], [4, request.length + 1000], [4, 0])
    : data(request, true, request.offset, request.offset + request.length);

async function open(script, options = {}) {
  const server = await scriptedServer({ size, onRequest: proper, ...script });
  return { ...(await nbdObject(server.url, options)), server };
}

test('chunks of several replies may come shuffled, and cut anywhere', async () => {
  const next = random(1);
  const replies = [];
  function drain(socket) {
    const stream = [];
    while (replies.length > 0) {
      const index = next(replies.length);
      stream.push(replies[index].shift());
      if (replies[index].length === 0) replies.splice(index, 1);
    }
    const whole = Buffer.concat(stream);
    for (let at = 0; at < whole.length;) socket.write(whole.subarray(at, (at += 1 + next(9000))));
  }
  const disk = await open({
    onRequest(request, socket) {
      if (request.command === 7) return proper(request);
      const chunks = [];
      for (let at = request.offset, end = at + request.length; at < end;) {
        const stop = Math.min(end, at + 1 + next(3000));
        const zero = bytes.subarray(at, stop).every((byte) => byte === 0);
        const piece = zero
          ? chunk(request, HOLE, false, [8, at], [4, stop - at])
          : data(request, false, at, stop);
        chunks.splice(next(chunks.length + 1), 0, piece);
        at = stop;
      }
      replies.push([...chunks, chunk(request, NONE, true)]);
      setImmediate(drain, socket);
    },
  });
  await expectDisk(disk, bytes);
});

test.each([
  ['a gap', (r) => pack(data(r, false, 100, 140), data(r, true, 150, 200)), 'leaves part'],
  ['no data', (r) => chunk(r, NONE, true), 'leaves part'],
  ['a simple reply', (r) => simpleReply(r), 'leaves part'],
  ['an overlap', (r) => pack(data(r, false, 100, 150), data(r, true, 140, 190)), 'overlap'],
  ['data before the range', (r) => data(r, true, 99, 199), 'outside'],
  ['a huge hole', (r) => chunk(r, HOLE, true, [8, 100], [4, 2 ** 32 - 1]), 'outside'],
  ['a huge error', (r) => pack([4, 0x668e33ef], [2, 1], [2, ERROR], r.cookie, [4, 2 ** 31]), 'malformed'],
  ['an unknown chunk', (r) => chunk(r, 77, true), 'makes no sense'],
  ['block status', (r) => chunk(r, STATUS, true, [4, 9], [4, 100], [4, 2]), 'malformed'],
  ['a strange cookie', () => simpleReply({ cookie: pack([8, 999]) }), 'fits no request'],
  ['noise', () => noise(64), 'magic'],
  [
    'an error after all the data',
    (r) => pack(data(r, false, 100, 200), chunk(r, ERROR, true, [4, 5], [2, 4], Buffer.from('bad\x1b'))),
    'bad\\x1b',
  ],
])('a read answered with %s fails, and the next one works', async (_, answer, message) => {
  let turn = 0;
  const disk = await open({ onRequest: (request) => (turn++ ? proper : answer)(request) });
  await expect(readRange(disk, 100, 100)).rejects.toThrow(message);
  expectBytes(await readRange(disk), bytes);
});

test.each([
  ['silence', () => undefined],
  ['half a reply and silence', (request) => proper(request).subarray(0, 500)],
  ['half a reply and a hang-up', (request, socket) => void socket.end(proper(request).subarray(0, 500))],
  ['a notice of shutdown', (request) => chunk(request, ERROR, true, [4, 108], [2, 0])],
])('%s may pass, and the next read connects again', async (_, answer) => {
  let turn = 0;
  const onRequest = (request, socket) => (turn++ ? proper : answer)(request, socket);
  const disk = await open({ onRequest }, { stallMs: 500 });
  await expect(readRange(disk)).rejects.toThrow(TransientError);
  expectBytes(await readRange(disk), bytes);
  expect(disk.server.connections()).toBe(2);
});

test('an aborted read leaves its buffer alone when the rest arrives', async () => {
  let rest;
  const disk = await open({
    onRequest(request) {
      const reply = proper(request);
      if (rest) return pack(rest, reply);
      rest = reply.subarray(1000);
      return reply.subarray(0, 1000);
    },
  });
  const into = Buffer.alloc(size, 0xa5);
  const abort = new AbortController();
  const reading = disk.read(into, 0, abort.signal);
  await until(() => into.subarray(0, 900).equals(bytes.subarray(0, 900)));
  abort.abort(new Error('enough'));
  await expect(reading).rejects.toThrow('enough');
  into.fill(1);
  expectBytes(await readRange(disk), bytes);
  expectBytes(into, Buffer.alloc(size, 1));
  expect(disk.server.connections()).toBe(1);
});

test('a patient connection fails a stalled read, and goes on', async () => {
  let late;
  const { url } = await scriptedServer({
    size,
    onRequest: (request) => (late ? pack(late, proper(request)) : void (late = proper(request))),
  });
  const options = { exportName: '', contexts: [], stallMs: 500, patient: true };
  const connection = await openConnection(parseLocation(url).server, options, new AbortController().signal);
  const disk = { size, read: (into, offset) => read(connection, into, offset) };
  await expect(readRange(disk)).rejects.toThrow('has not answered');
  expectBytes(await readRange(disk), bytes);
  connection.close();
});

test('a server that knows no options is asked by export name', async () => {
  const disk = await open({
    onOption: (option) => (option === 1 ? undefined : optionReply(option, 2 ** 31 + 1)),
    onRequest: (request) =>
      pack(simpleReply(request), bytes.subarray(request.offset).subarray(0, request.length)),
  });
  await expectDisk(disk, bytes);
});

test('the maximum block size may be that of a tiny export', async () => {
  await expectDisk(await open({ size: 100, limits: [1, 512, 100] }), bytes.subarray(0, 100));
});

test('zeroing keeps to the maximum block size', async () => {
  const zeroed = [];
  const { url } = await scriptedServer({
    size,
    flags: 1 | 64,
    limits: [512, 4096, 65_536],
    onRequest(request) {
      if (request.command !== 6) return proper(request);
      zeroed.push([request.offset, request.length]);
      return simpleReply(request);
    },
  });
  const disk = writableExportDisk(await openLink(parseLocation(url), new Session({})), url);
  await disk.zero(512, 66_560).finally(() => disk.close());
  expect(zeroed).toEqual([
    [512, 65_536],
    [66_048, 1024],
  ]);
});

const onGo = (reply) => ({ onOption: (option) => (option === 7 ? reply : undefined) });
test.each([
  ['another protocol', { greeting: Buffer.from('SSH-2.0-OpenSSH_9.2\r\n') }, 'does not speak NBD'],
  ['half a greeting', { greeting: Buffer.from('NBD') }, 'has not answered'],
  ['no size', onGo(optionReply(7, 1)), 'does not tell the size'],
  ['a huge reply', onGo(pack([8, 0x3e889045565a9], [4, 7], [4, 3], [4, 2 ** 31])), 'answers an option with'],
  ['endless replies', onGo(pack(...Array(2000).fill(optionReply(7, 3, [2, 99])))), 'do not end'],
  ['impossible block sizes', { limits: [0, 0, 0] }, 'blocks of 0 to 0'],
  ['a maximum below a sector', { limits: [1, 512, 100] }, 'blocks of 1 to 100'],
  [
    'a context of its own choice',
    {
      onOption: (option) =>
        option === 10
          ? pack(optionReply(10, 4, [4, 9], Buffer.from('qemu:allocation-depth')), optionReply(10, 1))
          : undefined,
    },
    'not asked for',
  ],
])('a handshake with %s is refused', async (_, script, message) => {
  await expect(open(script, { stallMs: 500 })).rejects.toThrow(message);
});

test('damaged headers give the right bytes or a plain error', async () => {
  const next = random(2);
  const disk = await open({
    onRequest(request, socket) {
      const reply = proper(request);
      reply[next(28)] ^= 1 << next(8);
      socket.end(reply);
    },
  });
  for (let turn = 0; turn < 200; turn++) {
    const result = await readRange(disk, 512, 512).catch((error) => error);
    if (!(result instanceof VdmountError)) expectBytes(result, bytes.subarray(512, 1024));
  }
});
