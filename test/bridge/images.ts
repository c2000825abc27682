// Images in the formats that QEMU only reads, and helpers that the bridge's tests share.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { deflateSync } from 'node:zlib';
import { pack } from '../support/nbd.js';
import { qemuImg, run } from '../support/run.js';

export const MiB = 2 ** 20;
export const PASSPHRASE = 'corréct horse';

function blocksOf(bytes, size) {
  return Array.from({ length: bytes.length / size }, (_, index) =>
    bytes.subarray(index * size).subarray(0, size),
  );
}

const isZero = (block) => block.every((byte) => byte === 0);

export function cloop(bytes) {
  const head = Buffer.alloc(128);
  head.write('#!/bin/sh\n#V2.0 Format\nmodprobe cloop file=$0 && mount -r -t iso9660 /dev/cloop $1\n');
  const blocks = blocksOf(bytes, 65_536).map((block) => deflateSync(block));
  let at = 136 + 8 * (blocks.length + 1);
  const offsets = [[8, at], ...blocks.map((block) => [8, (at += block.length)])];
  return pack(head, [4, 65_536], [4, blocks.length], ...offsets, ...blocks);
}

export function bochs(bytes) {
  const extents = blocksOf(bytes, 32_768);
  const head = Buffer.alloc(512 + 4 * 512, 0xff).fill(0, 0, 512);
  head.write('Bochs Virtual HD Image');
  head.write('Redolog', 32);
  head.write('Growing', 48);
  [0x20000, 512, 512, 8, 32_768, 0, bytes.length].forEach((value, index) =>
    head.writeUInt32LE(value, 64 + 4 * index),
  );
  const stored = [];
  extents.forEach((extent, index) => {
    if (isZero(extent)) return;
    head.writeUInt32LE(stored.length, 512 + 4 * index);
    stored.push(pack(Buffer.alloc(512, 0xff), extent));
  });
  return pack(head, ...stored);
}

export const secret = (passphrase = PASSPHRASE) => ['--object', `secret,id=key,data=${passphrase}`];

/** qemu-img's driver and options for each kind of image. */
export const KINDS = {
  // qemu-img times the hash, and gives up with "Unable to get accurate CPU usage" if its first trial ends within one
  // tick of the kernel's clock. SHA-256, the default, can be that fast. SHA-512 takes several ticks.
  'qcow2 with LUKS': [
    'qcow2',
    'encrypt.format=luks,encrypt.key-secret=key,encrypt.iter-time=10,encrypt.hash-alg=sha512',
  ],
  'qcow2 with AES': ['qcow2', 'encrypt.format=aes,encrypt.key-secret=key'],
  'qcow with AES': ['qcow', 'encrypt.format=aes,encrypt.key-secret=key'],
};

/** Writes `bytes` as the image `name`, and the passphrase as `key`. Returns options to open it with. */
export async function convert(at, bytes, name, driver, options = '', ...flags) {
  writeFileSync(at('source.raw'), bytes);
  writeFileSync(at('key'), `${PASSPHRASE}\n`);
  const settings = options ? ['-o', options] : [];
  await qemuImg(
    'convert',
    ...secret(),
    '-f',
    'raw',
    '-O',
    driver,
    ...settings,
    ...flags,
    at('source.raw'),
    at(name),
  );
  return options.includes('key-secret') ? { keyFile: at('key') } : {};
}

/** Formatted by cryptsetup, since qemu-img would spend seconds on timing the hash. */
export async function luks(at, bytes, name, passphrase = PASSPHRASE) {
  writeFileSync(at('source.raw'), bytes);
  writeFileSync(at(name), Buffer.alloc(2 * MiB + bytes.length));
  const quick = ['-q', '--pbkdf-force-iterations', 1000, '--disable-locks', '--key-file', '-'];
  await run('/sbin/cryptsetup', ['luksFormat', '--type', 'luks1', ...quick, at(name)], { input: passphrase });
  const target = ['--target-image-opts', `driver=luks,key-secret=key,file.filename=${at(name)}`];
  await qemuImg('convert', ...secret(passphrase), '-n', '-f', 'raw', at('source.raw'), ...target);
}

/** The guest's bytes, as QEMU alone reads them. */
export async function readWithQemu(at, path, driver, encrypted = false) {
  const key = encrypted ? `,${driver === 'luks' ? '' : 'encrypt.'}key-secret=key` : '';
  const source = ['--image-opts', `driver=${driver},file.filename=${path}${key}`];
  await qemuImg('convert', ...secret(), '-O', 'raw', ...source, at('back.raw'));
  return readFileSync(at('back.raw'));
}

/** The live processes whose command line holds `text`. */
export function processesWith(text) {
  const read = (pid, name) => {
    try {
      return readFileSync(`/proc/${pid}/${name}`, 'utf8');
    } catch {
      return '';
    }
  };
  return readdirSync('/proc')
    .filter((pid) => /^\d+$/.test(pid) && read(pid, 'cmdline').includes(text))
    .map((pid) => ({ pid: +pid, command: read(pid, 'cmdline'), environment: read(pid, 'environ') }));
}
