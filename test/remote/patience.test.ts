// What counts against --retry-for: a trickle does; a slow link, and time for which we were stopped, do not.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { KiB } from '../../src/base/units.js';
import { expectBytes, noise, readRange } from '../support/data.js';
import { faultyHttp } from '../support/faulty-http.js';
import { nbdkit } from '../support/nbd.js';
import { scratch } from '../support/scratch.js';
import { failureOf, isolateAws, openBytes } from './support.js';

const bytes = noise(64 * KiB);
afterEach(() => vi.unstubAllEnvs());

/** A link to `port`, which passes on `perStep` bytes of the server's every 50 ms. */
async function narrowLink(port) {
  const link = { perStep: Infinity };
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect(port, '127.0.0.1');
    onTestFinished(() => [near, far].forEach((socket) => socket.destroy()));
    near.on('error', () => {}).pipe(far);
    let passed = Promise.resolve();
    far
      .on('error', () => {})
      .on('data', (chunk) => {
        passed = passed.then(async () => {
          // A head gets through, so that the trickle is in the body.
          for (let at = 0; at < chunk.length && !near.destroyed;) {
            if (link.perStep < Infinity) await sleep(50);
            near.write(chunk.subarray(at, (at += Math.max(link.perStep, at === 0 ? 300 : 0))));
          }
        });
      });
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  return Object.assign(link, { address: `127.0.0.1:${server.address().port}` });
}

/** One disk of each protocol, each behind a link of its own. */
async function disks(perStep) {
  const at = scratch();
  writeFileSync(at('disk'), bytes);
  const web = new URL((await faultyHttp(bytes)).origin).port;
  const links = await Promise.all(
    [web, web, (await nbdkit(['-r', 'file', at('disk')])).port].map(narrowLink),
  );
  isolateAws(`http://${links[1].address}`);
  const names = [`http://${links[0].address}/k`, 's3://b/k', `nbd://${links[2].address}`];
  const opened = await Promise.all(names.map((name) => openBytes(name, { retryFor: 2 })));
  for (const link of links) link.perStep = perStep;
  return opened.map(({ disk }) => disk);
}

const expectRead = async (disk) => expectBytes(await readRange(disk, 0, 99), bytes.subarray(0, 99));

test('a trickle runs out of time, while a slow link takes as long as it needs', async () => {
  const [trickling, slow] = [await disks(1), await disks(280)];
  const failures = trickling.map((disk) => failureOf(readRange(disk, 0, 16 * KiB)));
  await Promise.all(slow.map(expectRead));
  for (const { message } of await Promise.all(failures)) expect(message).toMatch(/gave up after 2 s/);
});

test('a read goes on after this process has stood still', async () => {
  const reads = (await disks(4 * KiB)).map(expectRead);
  await sleep(20);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2200);
  await Promise.all(reads);
});
