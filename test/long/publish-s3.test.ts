// `publish` against a real S3 server: SeaweedFS, as conda-forge builds it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import * as sdk from '@aws-sdk/client-s3';
import { expect, test } from 'vitest';
import { MiB } from '../../src/base/units.js';
import { setKeys } from '../remote/s3-store.js';
import { isolateAws } from '../remote/support.js';
import { expectImage, noise } from '../support/data.js';
import { mount } from '../support/mount.js';
import { CLI, qemuImg, qemuIo, run, until, vdmount, vdmountOk } from '../support/run.js';
import { freePort, startServer } from '../support/server.js';

const PREFIX = resolve('node_modules/.cache/seaweedfs');
const Bucket = 'archive';

async function startStore() {
  if (!existsSync(`${PREFIX}/bin/weed`))
    await run('micromamba', [
      'create',
      '-yq',
      '-p',
      PREFIX,
      '--override-channels',
      '-c',
      'conda-forge',
      'seaweedfs',
    ]);
  const port = await freePort();
  const endpoint = `http://127.0.0.1:${port}`;
  const at = isolateAws(endpoint);
  setKeys('secret');
  const ports = [`-s3.port=${port}`, '-s3.port.iceberg=0'];
  for (const name of ['master.port', 'volume.port', 'filer.port', 's3.port']) {
    if (name !== 's3.port') ports.push(`-${name}=${await freePort()}`);
    ports.push(`-${name}.grpc=${await freePort()}`);
  }
  const identity = {
    name: 'ann',
    credentials: [{ accessKey: 'ID', secretKey: 'secret' }],
    actions: ['Admin'],
  };
  writeFileSync(at('s3.json'), JSON.stringify({ identities: [identity] }));
  mkdirSync(at('store'));
  await startServer(
    `${PREFIX}/bin/weed`,
    [
      ...['server', '-s3', `-s3.config=${at('s3.json')}`, `-dir=${at('store')}`, ...ports],
      ...['-ip=127.0.0.1', '-ip.bind=127.0.0.1', '-s3.ip.bind=127.0.0.1', '-master.telemetry=false'],
      ...['-master.volumeSizeLimitMB=64', '-volume.max=40', '-volume.minFreeSpace=0'],
      ...[`-filer.localSocket=${at('filer')}`, `-s3.localSocket=${at('s3')}`],
    ],
    port,
    { cwd: at() },
  );
  const settings = { endpoint, region: 'us-east-1', forcePathStyle: true, defaultsMode: 'standard' } as const;
  const s3 = new sdk.S3({ ...settings, credentials: { accessKeyId: 'ID', secretAccessKey: 'secret' } });
  await s3.createBucket({ Bucket });
  return { at, s3 };
}

test('a derivative goes to S3 in parts, whole or not at all', async () => {
  const { at, s3 } = await startStore();
  const [base, changes, overlay] = [noise(64 * MiB), noise(44 * MiB, 2), at('changes.qcow2')];
  const target = 's3://archive/disks/office 97.qcow2';
  await s3.putObject({ Bucket, Key: 'disks/base.raw', Body: base });
  writeFileSync(at('base.raw'), base);
  writeFileSync(at('changes'), changes);
  writeFileSync(at('boot'), `vdmount-profile 1\nfile ${base.length} base.raw\n${50 * MiB} ${MiB}\n`);
  await qemuImg('create', '-f', 'qcow2', '-b', 'base.raw', '-F', 'raw', overlay);
  await qemuIo(overlay, 'qcow2', `write -s ${at('changes')} 0 44M`);
  const keys = async () => (await s3.listObjectsV2({ Bucket })).Contents.map(({ Key }) => Key);
  const uploads = async () => (await s3.listMultipartUploads({ Bucket })).Uploads ?? [];

  const { stdout, stderr } = await vdmount(['publish', '--profile', at('boot'), overlay, target]);
  expect(stderr).toBe('');
  expect(stdout).toContain('on the base base.raw');
  expect(await keys()).toEqual(['disks/base.raw', 'disks/office 97.qcow2', 'disks/office 97.qcow2.profile']);
  expect((await s3.headObject({ Bucket, Key: 'disks/office 97.qcow2' })).ETag).toMatch(/-6"$/);
  await expectImage(target, Buffer.concat([changes, base.subarray(changes.length)]));

  expect((await vdmount(['publish', overlay, target])).stderr).toMatch(/exists already/);
  const wrongKey = await vdmount(['publish', overlay, `${target}2`], {
    env: { AWS_SECRET_ACCESS_KEY: 'other' },
  });
  expect(wrongKey.stderr).toMatch(/403.*SignatureDoesNotMatch/);

  await mount(['--ephemeral', target], at('mnt'));
  expect(await vdmountOk('publish', at('mnt'), 's3://archive/next.qcow2')).toContain('disks/office 97.qcow2');
  await vdmountOk('publish', '--force', at('mnt'), 's3://archive/next.qcow2');
  await vdmountOk('compare', 's3://archive/next.qcow2', overlay);

  const before = await keys();
  const child = spawn(process.execPath, [CLI, 'publish', overlay, `${target}3`], { stdio: 'ignore' });
  const exit = once(child, 'exit');
  await until(async () => (await uploads()).length > 0, 'the upload to start');
  child.kill('SIGINT');
  expect(await exit).toEqual([130, null]);
  expect([await keys(), await uploads()]).toEqual([before, []]);
}, 180_000);
