import { createHash } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { mountImage } from '../../src/index.js';
import { expectBytes, noise, random, sha256 } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { mount } from '../support/mount.js';
import { qemuImg, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const MiB = 2 ** 20;
const MINUTES = Number(process.env.LOAD_MINUTES ?? 20);
const JOBS = 16;
const SHARE = 64 * MiB;
/** The disk's start is never written, so it must always read as the base. */
const UNTOUCHED = 128 * MiB;

/** One request in fifty goes wrong. */
async function flakyServer(bytes) {
  const server = await faultyHttp(bytes);
  const next = random(1);
  const ways = [
    faults.reset,
    faults.half,
    faults.short,
    faults.status(503),
    faults.status(429),
    faults.delay(300),
  ];
  server.answer = (exchange) => {
    server.requests.length = 0;
    if (next(50) === 0) ways[next(ways.length)](exchange);
    else exchange.serve();
  };
  return server;
}

function usage(pid) {
  const resident = Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;
  return { resident, descriptors: readdirSync(`/proc/${pid}/fd`).length };
}

describe.each(['native-shim', 'fuse-native'])('%s', (transport) => {
  test(`${JOBS} fio jobs verify their writes for ${MINUTES} minutes over a flaky base`, async () => {
    const at = scratch();
    const base = noise(UNTOUCHED + JOBS * SHARE);
    const server = await flakyServer(base);
    mkdirSync(at('mnt'));
    const mounted = await mountImage(server.url(), at('mnt'), { overlay: at('top.qcow2'), transport });
    const samples = [];
    let running = true;
    const watching = (async () => {
      const [file, next] = [await open(mounted.file), random(2)];
      onTestFinished(() => file.close());
      while (running) {
        const [offset, bytes] = [next(UNTOUCHED - MiB), Buffer.alloc(1 + next(MiB))];
        await file.read(bytes, 0, bytes.length, offset);
        expectBytes(bytes, base.subarray(offset, offset + bytes.length), `the base at ${offset}`);
        samples.push(usage(mounted.pid));
        await sleep(1000);
      }
      await file.close();
    })();

    // Each round works on a part of its share that is still the base's, so clusters keep being allocated.
    let [round, written] = [0, 0];
    for (const end = Date.now() + MINUTES * 60_000; Date.now() < end; round++) {
      const place = UNTOUCHED + ((Math.floor(round / 4) * MiB) % (SHARE - 4 * MiB));
      const options = `--name=load --rw=randrw --bsrange=512-256k --ioengine=libaio --iodepth=4 --numjobs=${JOBS}
        --offset=${place} --offset_increment=${SHARE} --size=4m --direct=${round % 3 ? 1 : 0} --fsync=64 --randseed=${round}
        --verify=crc32c --verify_fatal=1 --verify_state_save=0 --group_reporting --output-format=json`;
      const output = await run('fio', [`--filename=${mounted.file}`, ...options.split(/\s+/)], {
        timeout: 300_000,
      });
      const [job] = JSON.parse(output.slice(output.indexOf('{'))).jobs;
      expect(job.error).toBe(0);
      written += job.write.io_bytes;
    }
    running = false;
    await watching;
    await mounted.unmount();
    server.heal();
    await qemuImg(
      'check',
      `json:${JSON.stringify({ driver: 'qcow2', backing: null, file: { driver: 'file', filename: at('top.qcow2') } })}`,
    );

    const peak = (quarter, key) =>
      Math.max(
        ...samples
          .slice((quarter * samples.length) / 4, ((quarter + 1) * samples.length) / 4)
          .map((sample) => sample[key]),
      );
    const peaks = (key) => [0, 1, 2, 3].map((quarter) => Math.round(peak(quarter, key)));
    console.log(
      `${transport}: ${round} rounds, ${Math.round(written / MiB)} MiB written; by quarter, MiB resident ${peaks('resident')}, descriptors ${peaks('descriptors')}`,
    );
    expect(peak(3, 'resident')).toBeLessThan(1.15 * peak(1, 'resident'));
    expect(peak(3, 'descriptors')).toBeLessThan(peak(1, 'descriptors') + 16);
  });

  test('ext4 on a loop device over a view passes fsck', async () => {
    const at = scratch();
    writeFileSync(at('base.raw'), noise(256 * MiB));
    const mounted = await mount(
      ['--transport', transport, '--out', 'vhd', '--overlay', at('top.qcow2'), at('base.raw')],
      at('mnt'),
    );
    const device = (
      await run('losetup', ['--find', '--show', '--sizelimit', 256 * MiB, mounted.path('base.vhd')])
    ).trim();
    const next = random(3);
    const files = new Map();
    try {
      await run('mkfs.ext4', ['-q', '-F', device]);
      mkdirSync(at('fs'));
      await run('mount', ['-o', 'discard', device, at('fs')]);
      for (let turn = 0; turn < 3000; turn++) {
        const [name, bytes] = [`file${next(500)}`, noise(next(next(10) ? 50_000 : 2 * MiB), turn)];
        writeFileSync(at('fs', name), bytes, { flush: turn % 50 === 0 });
        files.set(name, sha256(bytes));
      }
      await run('umount', [at('fs')]);
    } finally {
      await run('losetup', ['--detach', device]);
    }
    await mounted.unmount();
    await qemuImg('check', at('top.qcow2'));
    await qemuImg('convert', at('top.qcow2'), at('result.raw'));
    await run('e2fsck', ['-fn', at('result.raw')]);
    await run('mount', ['-o', 'loop,ro', at('result.raw'), at('fs')]);
    for (const [name, digest] of files) expect(sha256(readFileSync(at('fs', name))), name).toBe(digest);
  });
});

test('50 mounts at once share one cache that is too small for the image', async () => {
  const at = scratch();
  const base = noise(48 * MiB);
  const server = await flakyServer(base);
  const flags = ['--remote-cache', at('cache'), '--remote-cache-size', '32M', server.url()];
  // The server lives in this process, and answers nobody while a child is being spawned.
  const all = async (start) => {
    const started = [];
    for (let index = 0; index < 50; index++) {
      started.push(start(index));
      started[index].catch(() => {});
      await sleep(20);
    }
    return Promise.all(started);
  };
  const mounts = await all((index) => mount(flags, at(`mnt${index}`)));
  const digests = await all((index) => run('md5sum', [mounts[index].path('disk.dd')]));
  expect(new Set(digests.map((line) => line.slice(0, 32)))).toEqual(
    new Set([createHash('md5').update(base).digest('hex')]),
  );
  await Promise.all(mounts.map(({ unmount }) => unmount()));
  expect(Number.parseInt(await run('du', ['-sm', at('cache')]))).toBeLessThan(48);
});
