// LUKS volumes with known content, as cryptsetup and QEMU encrypt it, and disks that hold them.
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { qemuImg, run } from '../support/run.js';

const MiB = 2 ** 20;
export const DATA_AT = 2 * MiB;
export const QUICK = ['--pbkdf', 'pbkdf2', '--pbkdf-force-iterations', '1000'];

export const cryptsetup = (...args) => run('/usr/sbin/cryptsetup', ['-q', '--disable-locks', ...args]);

/** Encrypts `plain` into `path`, from `offset` on, and leaves the header in `header`. */
export async function detached(path, header, plain, key, { flags = QUICK, offset = 0 } = {}) {
  writeFileSync(path, Buffer.concat([Buffer.alloc(offset), plain]));
  const place = ['--header', header, '--offset', `${offset / 512}`, '--luks2-keyslots-size', '1M'];
  await cryptsetup(
    'reencrypt',
    '--encrypt',
    '--force-offline-reencrypt',
    '-d',
    key,
    ...place,
    ...flags,
    path,
  );
}

/** The bytes of a LUKS2 volume, which are at `path` too. */
export async function luks2(path, plain, key, flags = QUICK) {
  await detached(path, `${path}.header`, plain, key, { flags, offset: DATA_AT });
  const bytes = readFileSync(path);
  readFileSync(`${path}.header`).copy(bytes, 0, 0, DATA_AT);
  rmSync(`${path}.header`);
  writeFileSync(path, bytes);
  return bytes;
}

/** cryptsetup makes the header, since QEMU would spend a second on timing. QEMU encrypts the data. */
export async function luks1(path, plain, key, flags = []) {
  writeFileSync(`${path}.plain`, plain);
  writeFileSync(path, Buffer.alloc(DATA_AT + plain.length));
  await cryptsetup('luksFormat', '--type', 'luks1', '--offset', '4096', '-d', key, ...QUICK, ...flags, path);
  const target = `driver=luks,key-secret=k,file.filename=${path}`;
  await qemuImg(
    'convert',
    '-n',
    '--object',
    `secret,id=k,file=${key}`,
    '-f',
    'raw',
    `${path}.plain`,
    '--target-image-opts',
    target,
  );
  return readFileSync(path);
}

/** The bytes of a disk with these partitions, each a whole number of MiB. */
export async function partitioned(path, ...partitions) {
  const bytes = Buffer.concat([Buffer.alloc(MiB), ...partitions]);
  writeFileSync(path, bytes);
  let end = MiB;
  const lines = partitions.map(({ length }) => `${((end += length) - length) / 512},${length / 512}\n`);
  await run('/usr/sbin/sfdisk', ['-q', path], { input: lines.join('') });
  return readFileSync(path);
}
