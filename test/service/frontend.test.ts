import fs from 'node:fs';
import { expect, test } from 'vitest';
import { silentLog } from '../../src/base/report.js';
import { MiB } from '../../src/base/units.js';
import { serverAt } from '../../src/daemon/control/client.js';
import { listen } from '../../src/daemon/control/socket.js';
import { RunningMount } from '../../src/daemon/jobs/running-mount.js';
import { startServing } from '../../src/daemon/served-disk.js';
import { readBytes } from '../../src/disk/io.js';
import { withSession } from '../../src/open/session.js';
import { expectBytes, noise } from '../support/data.js';
import { qemuIo } from '../support/run.js';
import { scratch } from '../support/scratch.js';

test('a disk is served, asked and copied with no FUSE and no mountpoint', async () => {
  const at = scratch();
  const bytes = noise(MiB);
  fs.writeFileSync(at('base.raw'), bytes);
  let offer, stop;
  const detached = new Promise((resolve) => (stop = resolve));
  const frontend = {
    place: `memory:${at('place')}`,
    async check() {},
    attach: async (given) => ((offer = given), { transport: 'memory', detached, drained: detached, stop }),
  };
  const request = { image: at('base.raw'), options: { overlay: at('changes.qcow2') } };
  const { facts, jobs, closed } = await startServing(request, frontend, { log: silentLog });
  const control = await listen(frontend.place, { status: () => facts, job: (socket) => jobs.accept(socket) });
  try {
    await offer.entries[0].disk.write(Buffer.alloc(512, 7), 0);
    expect((await serverAt(control.path)).report).toMatchObject({ transport: 'memory', writable: true });
    await withSession({}, async (session) => {
      const job = await RunningMount.connect(session, control.path, frontend.place);
      const { layer } = await job.open();
      expectBytes(await readBytes(layer.disk, 0, MiB, 'the disk'), bytes.fill(7, 0, 512));
      await job.end();
    });
  } finally {
    control.close();
    stop();
    await closed;
  }
  await qemuIo(at('changes.qcow2'), 'qcow2', 'read -P 7 0 512');
});
