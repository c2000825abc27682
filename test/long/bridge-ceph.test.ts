import { randomUUID } from 'node:crypto';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { convert, MiB } from '../bridge/images.js';
import { scribble } from '../bridge/scribble.js';
import { diskLike, expectBytes, expectImage } from '../support/data.js';
import { qemuImg, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { freePort, startServer } from '../support/server.js';

/** One monitor and one store in memory, on loopback, with the pool `images`. Returns the configuration file. */
async function ceph(at) {
  const [id, osdId, conf] = [randomUUID(), randomUUID(), at('ceph.conf')];
  const [port, osdPort] = [await freePort(), await freePort()];
  const monitor = `[v2:127.0.0.1:${port}]`;
  writeFileSync(
    conf,
    `[global]
     fsid = ${id}
     mon host = ${monitor}
     auth cluster required = none
     auth service required = none
     auth client required = none
     ms bind msgr1 = false
     osd pool default size = 1
     osd objectstore = memstore
     run dir = ${at()}
     crash dir = ${at()}
     log file = ${at('log')}
     mon cluster log file = ${at('log')}
     mon data = ${at('mon')}
     mon data avail crit = 0
     osd data = ${at('osd')}
     [osd]
     public addr = 127.0.0.1:${osdPort}
     cluster addr = 127.0.0.1
     `.replace(/^ +/gm, ''),
  );
  const tool = (program, ...args) => run(program, ['-c', conf, ...args]);
  mkdirSync(at('osd'));
  await tool('monmaptool', '--create', '--fsid', id, '--addv', 'a', monitor, at('map'));
  await tool('ceph-mon', '-i', 'a', '--mkfs', '--monmap', at('map'));
  await startServer('ceph-mon', ['-c', conf, '-i', 'a', '-f'], port);
  await tool('ceph', 'osd', 'new', osdId);
  await tool('ceph-osd', '-i', 0, '--mkfs', '--osd-uuid', osdId);
  await startServer('ceph-osd', ['-c', conf, '-i', 0, '-f'], osdPort);
  await tool('ceph', 'osd', 'pool', 'create', 'images', 4);
  return conf;
}

test('rbd: is read by our own readers, and written in place', async () => {
  const at = scratch();
  const bytes = diskLike(16 * MiB);
  await convert(at, bytes, 'image', 'vdi');
  const conf = await ceph(at);
  const name = (image) => `rbd:images/${image}:conf=${conf}`;
  await qemuImg('convert', '-f', 'raw', '-O', 'raw', at('image'), name('vdi'));
  await qemuImg('convert', '-f', 'vdi', '-O', 'raw', at('image'), name('raw'));

  await expectImage(name('vdi'), bytes);
  await expect(openImage(name('none'))).rejects.toThrow(/^rbd:images\/none: QEMU: .*No such file/);
  const expected = await scribble(name('raw'), bytes, { format: 'raw' });
  await run('rbd', ['-c', conf, 'export', 'images/raw', at('exported')]);
  expectBytes(readFileSync(at('exported')), expected);
});
