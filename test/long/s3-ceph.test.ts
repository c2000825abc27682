// S3 against Ceph's RADOS Gateway: one monitor and one in-memory OSD, all on loopback.
import { randomUUID } from 'node:crypto';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import aws4 from 'aws4';
import { expect, onTestFinished, test, vi } from 'vitest';
import { MiB } from '../../src/base/units.js';
import { isolateAws, openBytes } from '../remote/support.js';
import { diskLike, expectBytes, expectImage, noise, readRange } from '../support/data.js';
import { mount } from '../support/mount.js';
import { qemuImg, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { freePort, startServer } from '../support/server.js';

const KEYS = { accessKeyId: 'ARCHIVE', secretAccessKey: 'not/a+secret' };

async function startCeph() {
  const at = scratch();
  const [fsid, monitor, gateway] = [randomUUID(), await freePort(), await freePort()];
  const address = `[v2:127.0.0.1:${monitor}]`;
  const settings = {
    fsid,
    mon_host: address,
    public_addr: '127.0.0.1',
    cluster_addr: '127.0.0.1',
    ms_bind_msgr1: false,
    // The gateway would insist on an encrypted link, which needs keys.
    ms_mon_client_mode: 'crc',
    auth_cluster_required: 'none',
    auth_service_required: 'none',
    auth_client_required: 'none',
    run_dir: at(),
    crash_dir: at(),
    admin_socket: at('$name.asok'),
    log_file: at('$name.log'),
    mon_cluster_log_file: at('cluster.log'),
    mon_data: at('mon'),
    mon_data_avail_crit: 0,
    osd_data: at('osd'),
    osd_objectstore: 'memstore',
    osd_pool_default_size: 1,
    osd_pool_default_pg_num: 1,
    osd_crush_chooseleaf_type: 0,
    rgw_data: at(),
    rgw_frontends: `beast endpoint=127.0.0.1:${gateway}`,
    rgw_thread_pool_size: 16,
  };
  const lines = Object.entries(settings).map(([name, value]) => `${name} = ${value}\n`);
  writeFileSync(at('ceph.conf'), `[global]\n${lines.join('')}`);
  mkdirSync(at('osd'));
  const config = ['-c', at('ceph.conf')];
  const admin = (program, ...args) => run(program, [...config, ...args], { timeout: 180_000 });

  await run('monmaptool', ['--create', '--fsid', fsid, '--addv', 'a', address, at('monmap')]);
  await admin('ceph-mon', '--mkfs', '-i', 'a', '--monmap', at('monmap'));
  await startServer('ceph-mon', [...config, '-f', '-i', 'a'], monitor);
  const uuid = randomUUID();
  await admin('ceph', 'osd', 'new', uuid);
  await admin('ceph-osd', '-i', 0, '--mkfs', '--osd-uuid', uuid);
  await startServer('ceph-osd', [...config, '-f', '-i', 0], at('osd.0.asok'));
  const keys = [`--access-key=${KEYS.accessKeyId}`, `--secret-key=${KEYS.secretAccessKey}`];
  await admin('radosgw-admin', 'user', 'create', '--uid=archive', '--display-name=Archive', ...keys);
  const startGateway = () => startServer('radosgw', [...config, '-f', '-n', 'client.rgw'], gateway);
  return { host: `127.0.0.1:${gateway}`, startGateway };
}

test('images in a Ceph bucket', async () => {
  const { host, startGateway } = await startCeph();
  const gateway = await startGateway();
  const at = isolateAws(`http://${host}`);
  onTestFinished(() => vi.unstubAllEnvs());
  async function put(name, body = Buffer.alloc(0)) {
    const path = `/${name.split('/').map(encodeURIComponent).join('/')}`;
    const request = { method: 'PUT', service: 's3', region: 'us-east-1', host, path, body };
    const { headers } = aws4.sign(
      { ...request, headers: { 'Content-Type': 'application/octet-stream' } },
      KEYS,
    );
    const reply = await fetch(`http://${host}${path}`, { method: 'PUT', headers, body });
    expect(reply.status, await reply.text()).toBe(200);
  }
  const bytes = diskLike(40 * MiB);
  const odd = "archive/ü +(1)*'%41&=?.raw";
  await put('archive');
  await put('archive/disks/base.raw', bytes);
  await put(odd, noise(1001));
  await put('archive/empty');
  await qemuImg('create', '-f', 'qcow2', '-u', '-b', 'base.raw', '-F', 'raw', at('top'), bytes.length);
  await put('archive/disks/top.qcow2', readFileSync(at('top')));

  await expect(openBytes('s3://archive/empty')).rejects.toThrow(/AccessDenied; no AWS keys/);
  const query = {
    service: 's3',
    region: 'us-east-1',
    host,
    path: '/archive/disks/base.raw',
    signQuery: true,
  };
  await expectImage(`http://${host}${aws4.sign(query, KEYS).path}`, bytes);

  const login = (secret) =>
    writeFileSync(
      at('credentials'),
      `[default]\naws_access_key_id=ARCHIVE\naws_secret_access_key=${secret}\n`,
    );
  login('wrong');
  await expect(openBytes('s3://archive/empty')).rejects.toThrow(/SignatureDoesNotMatch/);
  login(KEYS.secretAccessKey);
  await expect(openBytes('s3://archive/absent')).rejects.toThrow(/404 Not Found \(NoSuchKey\)/);
  expect((await openBytes('s3://archive/empty')).disk.size).toBe(0);
  await expectImage(`s3://${odd}`, noise(1001));

  const mounted = await mount(['s3://archive/disks/top.qcow2'], at('mnt'));
  expectBytes(await readFile(mounted.path('top.dd')), bytes);
  await mounted.unmount();

  const { disk } = await openBytes('s3://archive/disks/base.raw', { retryFor: 300 });
  await gateway.stop('SIGKILL');
  const [read] = await Promise.all([readRange(disk, 0, MiB), startGateway()]);
  expectBytes(read, bytes.subarray(0, MiB));
  await put('archive/disks/base.raw', noise(bytes.length));
  await expect(readRange(disk, 30 * MiB, 512)).rejects.toThrow(/changed on the server/);
});
