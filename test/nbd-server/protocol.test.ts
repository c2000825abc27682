// Clients that are careless, slow or gone, and a model of several that are not.
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { VdmountError } from '../../src/base/error.js';
import { KiB, MiB } from '../../src/base/units.js';
import { expectBytes, noise, random } from '../support/data.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { connected, go, greeted, metaContexts, option, request } from '../support/nbd-client.js';
import { qemuImg, until } from '../support/run.js';
import { bareServer, BYTES, served, setUp } from './support.js';

const [READ, WRITE, DISCONNECT, FLUSH, TRIM, ZERO] = [0, 1, 2, 3, 4, 6];
const refusal = (code) => 2 ** 31 + code;

test.each([1, 2])('four connections with requests in flight agree with a model: seed %i', async (seed) => {
  const at = setUp();
  const { stop } = await served(at('disk.raw'), { socket: at('s'), overlay: at('top.qcow2') });
  const clients = await Promise.all([0, 1, 2, 3].map(() => connected(at('s'))));
  const [model, next] = [Buffer.from(BYTES), random(seed)];
  for (let round = 0; round < 25; round++) {
    // The requests of a round do not overlap, but they share clusters.
    const cuts = [...new Set(Array.from({ length: 20 }, () => next(model.length)))].sort((a, b) => a - b);
    const expected = clients.map(() => new Map());
    for (const [cookie, offset] of cuts.slice(0, -1).entries()) {
      const length = 1 + next(Math.min(cuts[cookie + 1] - offset, next(2) ? 5000 : MiB));
      const [who, command] = [next(4), [READ, READ, READ, WRITE, WRITE, ZERO, TRIM][next(7)]];
      const range = model.subarray(offset, offset + length);
      if (command === WRITE) noise(length, `${round}/${cookie}`).copy(range);
      else if (command !== READ) range.fill(0);
      const flags = Number(next(20) === 0) | (command === ZERO ? 2 * next(2) : 0);
      clients[who].send(
        request(command, cookie, offset, length, flags),
        ...(command === WRITE ? [range] : []),
      );
      expected[who].set(BigInt(cookie), command === READ ? range : Buffer.alloc(0));
    }
    for (const [who, client] of clients.entries()) {
      while (expected[who].size > 0) {
        const { error, cookie } = await client.reply();
        expect(error).toBe(0);
        const bytes = expected[who].get(cookie);
        expectBytes(await client.read(bytes.length), bytes, `round ${round}`);
        expected[who].delete(cookie);
      }
    }
  }
  await stop();
  await qemuImg('check', at('top.qcow2'));
  await qemuImg('convert', at('top.qcow2'), at('seen'));
  expectBytes(fs.readFileSync(at('seen')), model);
});

test('a reply that waits in the socket keeps its bytes when their cluster is used again', async () => {
  const at = setUp();
  await served(at('disk.raw'), { socket: at('s'), overlay: at('top.qcow2') });
  const [slow, busy] = [await connected(at('s')), await connected(at('s'))];
  const perform = async (...parts) => (busy.send(...parts), expect((await busy.reply()).error).toBe(0));
  await perform(request(WRITE, 1, 0, 512 * KiB, 1), Buffer.alloc(512 * KiB, 1));
  slow.send(request(READ, 1, 0, 512 * KiB));
  await slow.reply();
  await perform(request(TRIM, 2, 0, 512 * KiB, 1));
  await perform(request(WRITE, 3, MiB, 3 * MiB, 1), Buffer.alloc(3 * MiB, 2));
  expectBytes(await slow.read(512 * KiB), Buffer.alloc(512 * KiB, 1));
});

test('replies that overflow the socket arrive whole, and after the client has said goodbye', async () => {
  const at = setUp();
  await served(at('disk.raw'), { socket: at('s') });
  const client = await connected(at('s'));
  const lengthOf = (index) => (index % 3 ? 60_001 : 700_001);
  const reads = Array.from({ length: 60 }, (_, index) => request(READ, index, index * 999, lengthOf(index)));
  client.send(...reads, request(DISCONNECT, 0, 0, 0));
  client.socket.end();
  await sleep(50);
  for (let left = reads.length; left > 0; left--) {
    const index = Number((await client.reply()).cookie);
    expectBytes(await client.read(lengthOf(index)), BYTES.subarray(index * 999).subarray(0, lengthOf(index)));
  }
  await client.hungUp();
});

test('a bad option or request is refused, and the conversation goes on', async () => {
  const disk = new MemoryDisk(Buffer.alloc(40 * MiB));
  disk.write = () => Promise.reject(new VdmountError('EDQUOT', 'no room'));
  const { path } = await bareServer(disk);
  const client = await greeted(path);
  const options = [
    option(99),
    option(3, [1, 0]),
    option(5),
    go('other'),
    option(7, [4, 9]),
    metaContexts(10, ''),
  ];
  const answers = [];
  for (const each of [...options, go('x'.repeat(5000)), go()]) answers.push(await client.ask(each));
  expect(answers).toEqual([...[1, 3, 2, 6, 3, 3, 9].map(refusal), 1]);
  const cookie = 2n ** 64n - 2n;
  for (const [error, ...parts] of [
    [22, request(99, cookie, 0, 0)],
    [22, request(READ, cookie, 0, 1, 0x4000)],
    [22, request(READ, cookie, 0, 33 * MiB)],
    [22, request(7, cookie, 0, 512)],
    [95, request(ZERO, cookie, 0, 512, 16)],
    [28, request(WRITE, cookie, 0, 2), [2, 0]],
    [0, request(WRITE, cookie, 0, 0)],
  ]) {
    client.send(...parts);
    expect(await client.reply()).toMatchObject({ error, cookie });
  }
  client.send(request(WRITE, 1, 0, 2 ** 32 - 1));
  await client.hungUp();
});

test('a flush covers all connections, and a client that vanishes loses nothing acknowledged', async () => {
  const disk = new MemoryDisk(Buffer.alloc(MiB));
  const { path, server } = await bareServer(disk);
  const [writer, other] = [await connected(path), await connected(path)];
  writer.send(request(WRITE, 1, 0, 2), [2, 0x0707]);
  await writer.reply();
  other.send(request(FLUSH, 1, 0, 0), request(DISCONNECT, 2, 0, 0));
  await other.hungUp();
  expect(disk.flushes).toBe(1);
  writer.send(request(WRITE, 2, 0, MiB), Buffer.alloc(100 * KiB, 9));
  writer.socket.end(() => writer.socket.destroy());
  await server.idle();
  expect(disk.flushes).toBe(2);
  expectBytes(disk.bytes, Buffer.alloc(MiB).fill(7, 0, 2));
});

test('a stop answers the write that is running, and then flushes', async () => {
  const disk = new MemoryDisk(Buffer.alloc(MiB));
  let finish;
  disk.write = () => new Promise((resolve) => (finish = resolve));
  const { path, server } = await bareServer(disk);
  const client = await connected(path);
  client.send(request(WRITE, 1, 0, 2), [2, 1]);
  await until(() => finish);
  const closing = server.close(10_000);
  setTimeout(finish, 20);
  expect((await client.reply()).error).toBe(0);
  await closing;
  expect(disk.flushes).toBe(1);
});

test('clients that never read take bounded memory, and give way to one that does', async () => {
  const disk = new MemoryDisk(Buffer.alloc(32 * MiB));
  let reads = 0;
  disk.read = async () => void reads++;
  const { path, warnings } = await bareServer(disk, { memory: 64 * MiB, stallMs: 300 });
  const flood = Array.from({ length: 2000 }, (_, cookie) => request(READ, cookie, 0, 32 * MiB));
  const clients = await Promise.all([0, 1, 2].map(() => connected(path)));
  const polite = clients.pop();
  for (const client of clients) client.send(...flood);
  await sleep(700);
  expect([reads, warnings]).toEqual([2, []]);
  polite.send(request(READ, 1, 0, MiB), request(READ, 2, 0, 4 * KiB));
  await polite.reply(MiB);
  await polite.reply(4 * KiB);
  expect(warnings).toEqual([expect.stringContaining('holds memory that others need')]);
});

test('connections are capped, and those that prove nothing go first', async () => {
  const { path, warnings } = await bareServer(new MemoryDisk(Buffer.alloc(1)), {
    connections: 2,
    handshakeMs: 500,
  });
  await (await greeted(path)).hungUp();
  expect(warnings).toEqual([expect.stringContaining('did not finish the handshake')]);
  const idle = await greeted(path);
  await connected(path);
  await connected(path);
  await idle.hungUp();
  await expect(greeted(path)).rejects.toThrow('hung up');
});
