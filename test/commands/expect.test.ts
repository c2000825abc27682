// `verify` against digests that others published, and its record.
import { mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { diskLike, noise } from '../support/data.js';
import { acquire, digestOf, flipByte } from '../support/ewf.js';
import { nginx } from '../support/nginx.js';
import { qemuImg, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { vdmount } from './in-process.js';

const bytes = diskLike(1 << 20);
const hex = (algorithm, data) => digestOf(algorithm, data).toString('hex');
const sh = (at, script) => run('sh', ['-ec', script], { cwd: at() });

async function verified(at, ...args) {
  const { code, stdout, stderr } = await vdmount(['verify', '--json', '-d', 'md5', ...args], { cwd: at() });
  expect(stdout, stderr).not.toBe('');
  const report = JSON.parse(stdout);
  expect(code).toBe(/^(un)?verified/.test(report.result) ? 0 : 1);
  return report;
}

async function outcome(at, ...args) {
  const { result, expected } = await verified(at, ...args);
  return [result, ...expected.map(({ matched }) => matched ?? 'nothing')].join(' ');
}

async function downloads() {
  const at = scratch();
  writeFileSync(at('disk.img'), bytes);
  await qemuImg('convert', '-O', 'qcow2', at('disk.img'), at('disk.qcow2'));
  await sh(at, 'gzip -k disk.qcow2');
  return at;
}

test('a digest may be that of the disk, of the download, or of the image in that', async () => {
  const at = await downloads();
  for (const [algorithm, name, matched] of [
    ['md5', 'disk.img', 'disk'],
    ['sha1', 'disk.qcow2', 'unpacked'],
    ['sha256', 'disk.qcow2.gz', 'file'],
    ['sha512', 'disk.img', 'disk'],
  ]) {
    const digest = hex(algorithm, readFileSync(at(name)));
    expect(await outcome(at, '--expect', `${algorithm}:${digest}`, 'disk.qcow2.gz')).toBe(
      `verified ${matched}`,
    );
  }
  const [right, wrong] = [hex('sha256', bytes).toUpperCase(), `SHA-256:${'0'.repeat(64)}`];
  expect(await outcome(at, '--expect', right, '--expect', wrong, 'disk.qcow2')).toBe('mismatch disk nothing');
  const { stdout } = await vdmount(['verify', '--expect', right, at('disk.img')]);
  expect(stdout).toMatch(/matches the disk\n\nVerified/);
  writeFileSync(at('empty'), '# nothing\n');
  for (const [value, message] of [
    ['sha256:abcd', 'SHA-256 has 64'],
    [`md5:${right}`, 'MD5 has 32'],
    [`sha384:${right}`, 'takes md5, sha1, sha256, sha512, not sha384'],
    ['empty', 'lists no digest'],
    ['absent', 'absent'],
  ]) {
    const { code, stderr } = await vdmount(['verify', '--expect', value, 'disk.img'], { cwd: at() });
    expect([code > 0, stderr]).toEqual([true, expect.stringContaining(message)]);
  }
});

test('a list may have been pasted from a page, or from PowerShell', async () => {
  const at = await downloads();
  const [right, wrong] = [hex('sha256', bytes), '0'.repeat(64)];
  expect(await outcome(at, '--expect', `sha256=${right}`, 'disk.img')).toBe('verified disk');
  for (const [list, result] of [
    [`    ${right}  disk.img\n`, 'verified disk'],
    [`Algorithm  Hash  Path\n---\nSHA256     ${right.toUpperCase()}   C:\\dl\\disk.img  \n`, 'verified disk'],
    [`${wrong}  disk.img \n${right}  other.img \n`, 'mismatch nothing'],
  ]) {
    writeFileSync(at('SUMS'), list);
    expect(await outcome(at, '--expect', 'SUMS', 'disk.img'), list).toBe(result);
  }
});

test("lists are read as their tools write them, and the image's own line decides", async () => {
  const at = await downloads();
  for (const tool of ['md5sum', 'sha1sum -b', 'sha256sum --tag', 'sha512sum', 'openssl sha256']) {
    await sh(
      at,
      `(echo '-----BEGIN PGP SIGNED MESSAGE-----'; ${tool} disk.img ./disk.qcow2) | sed 's/$/\\r/' >SUMS`,
    );
    expect(await outcome(at, '--expect', 'SUMS', 'disk.qcow2'), tool).toBe('verified file');
  }
  await sh(
    at,
    `cp disk.qcow2 renamed; cp disk.qcow2 'a\nb'; sha256sum a?b disk.qcow2.gz >ODD; sha1sum <disk.img >PIPED`,
  );
  expect(await outcome(at, '--expect', 'SUMS', 'renamed')).toBe('verified disk');
  expect((await verified(at, '--expect', 'ODD', 'a\nb')).expected).toMatchObject([
    { name: 'a\nb', matches: true },
  ]);
  expect(await outcome(at, '--expect', 'PIPED', 'renamed')).toBe('verified disk');
  // It is another of the listed files.
  await sh(at, 'cp disk.img disk.qcow2.gz; sha256sum disk.img >>ODD; head -c 4096 disk.img >other');
  expect(await outcome(at, '--in', 'raw', '--expect', 'ODD', 'disk.qcow2.gz')).toBe('mismatch nothing');
  expect(await outcome(at, '--in', 'raw', '--expect', 'ODD', 'other')).toBe('mismatch nothing');
});

test('each listed file of a set is checked, on a server too, and a descriptor alone vouches for nothing', async () => {
  const at = await downloads();
  await qemuImg('convert', '-O', 'vmdk', '-o', 'subformat=monolithicFlat', at('disk.img'), at('set.vmdk'));
  await sh(at, 'sha256sum set.vmdk >ONE; sha256sum set.vmdk set-flat.vmdk >BOTH');
  const { url } = await nginx(at());
  expect(await outcome(at, '--expect', 'ONE', 'set.vmdk')).toBe('unverified file');
  expect(await outcome(at, '--expect', url('BOTH'), url('set.vmdk'))).toBe('verified file file');
  flipByte(at('set-flat.vmdk'), 70_000);
  expect(await outcome(at, '--expect', 'BOTH', 'set.vmdk')).toBe('mismatch file nothing');
});

test("an unpacked appliance's manifest is checked", async () => {
  const at = await downloads();
  await qemuImg('convert', '-O', 'vmdk', at('disk.img'), at('vm-1.vmdk'));
  await sh(at, 'echo "<Envelope/>" >vm.ovf; openssl sha1 vm.ovf vm-1.vmdk >vm.mf; mkfifo pipe.mf');
  expect(await outcome(at, 'vm-1.vmdk')).toBe('verified');
  flipByte(at('vm.ovf'), 1);
  expect(await outcome(at, 'vm-1.vmdk')).toBe('mismatch');
  expect(await outcome(at, 'disk.qcow2')).toBe('unverified');
  flipByte(at('vm.ovf'), 1);
  flipByte(at('vm-1.vmdk'), 70_000);
  expect(await outcome(at, 'vm-1.vmdk')).toBe('mismatch');
});

test("a bag's manifests are checked for the disk, under an overlay too", async () => {
  const at = scratch();
  mkdirSync(at('data/disks'), { recursive: true });
  const disk = 'data/disks/100%.img';
  writeFileSync(at(disk), bytes);
  writeFileSync(at('bagit.txt'), 'BagIt-Version: 1.0\n');
  const lines = `${hex('sha384', bytes)} data/disks/100%25.img\n${hex('sha384', '')} data/absent\n`;
  writeFileSync(at('manifest-sha384.txt'), lines);
  await sh(at, 'echo a >bag-info.txt; md5sum bag*.txt manifest-* >tagmanifest-md5.txt');
  await qemuImg('create', '-f', 'qcow2', '-F', 'raw', '-b', disk, at('top.qcow2'));
  expect([await outcome(at, disk), await outcome(at, 'top.qcow2')]).toEqual(['verified', 'unverified']);
  const refusal = await vdmount(['verify', '--audit', 'bag-info.txt', disk], { cwd: at() });
  expect([refusal.code, readFileSync(at('bag-info.txt'), 'utf8')]).toEqual([2, 'a\n']);
  flipByte(at(disk), 70_000);
  expect([await outcome(at, disk), await outcome(at, 'top.qcow2')]).toEqual(['mismatch', 'mismatch']);
  rmSync(at('bag-info.txt'));
  symlinkSync('bagit.txt', at('bag-info.txt'));
  expect(await outcome(at, disk)).toBe('damaged');
});

test('the report says when, with what and of what, and the audit trail keeps it', async () => {
  const at = scratch();
  await acquire(at, 'case', noise(1 << 20), '-C', '2027/14');
  const before = new Date().toISOString();
  const report = await verified(at, '--audit', 'trail', 'case.E01');
  expect(report).toMatchObject({
    version: JSON.parse(readFileSync('package.json', 'utf8')).version,
    caseData: { 'Case number': '2027/14' },
    files: [{ location: at('case.E01') }, { location: at('case.E02') }],
  });
  expect(before <= report.started && report.started <= report.finished).toBe(true);
  await vdmount(['verify', '--audit', 'trail', 'absent.E01'], { cwd: at() });
  const trail = readFileSync(at('trail'), 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(trail).toMatchObject([
    { event: 'begin', command: 'verify' },
    { event: 'verify', report },
    { event: 'refused' },
  ]);
  expect((await vdmount(['verify', '--audit', 'case.E02', 'case.E01'], { cwd: at() })).code).toBe(2);
});
