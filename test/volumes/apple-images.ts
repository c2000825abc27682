// Apple's encrypted files, and Core Storage volumes.
import { createCipheriv, createHmac, hash, pbkdf2Sync } from 'node:crypto';
import { deflateSync } from 'node:zlib';
import crc32c from 'crc-32/crc32c.js';
import { noise } from '../support/data.js';
import { pack } from '../support/nbd.js';
import { le } from './bitlocker-images.js';

const text = (string) => Buffer.from(string, 'latin1');
const padded = (bytes, length) => Buffer.concat([bytes], length);
const AES = 0x80000001;
const IV_KEY = noise(20, 'iv');

function encrypt(name, key, iv, bytes) {
  const cipher = createCipheriv(name, key, iv);
  return Buffer.concat([cipher.update(bytes), cipher.final()]);
}

export function encryptedBlocks(bytes, { bits = 128, blockSize = 4096 } = {}) {
  const blocks = [];
  for (let at = 0; at < bytes.length; at += blockSize) {
    const iv = createHmac('sha1', IV_KEY)
      .update(pack([4, at / blockSize]))
      .digest()
      .subarray(0, 16);
    const block = padded(bytes.subarray(at, at + blockSize), blockSize);
    blocks.push(createCipheriv(`aes-${bits}-cbc`, noise(bits / 8, 'key'), iv).update(block));
  }
  return Buffer.concat(blocks);
}

/** Old versions of macOS wrap the keys with Triple DES, and new ones with AES. */
export function encrcdsa(
  bytes,
  passwords,
  { bits = 128, blockSize = 4096, aes = false, version = 2, iterations = 1000 } = {},
) {
  const [salt, iv, key] = [noise(20, 'salt'), noise(8, 'wrap'), noise(bits / 8, 'key')];
  const derive = (password) => pbkdf2Sync(password, salt, iterations, 24, 'sha1');
  const derivation = pack([4, 103], [4, 0], [4, iterations], [4, 20], padded(salt, 32));
  const data = encryptedBlocks(bytes, { bits, blockSize });
  if (version === 1) {
    const des = (start, input) => encrypt('des-ede3-cbc', derive(passwords[0]), start, input);
    const field = (secret) => {
      const wrapped = des(
        Buffer.from('4adda22c79e82105', 'hex'),
        pack(iv, des(iv, pack([4, 0], secret))).reverse(),
      );
      return pack([4, 8 * secret.length], Buffer.alloc(32), [4, wrapped.length], padded(wrapped, 256));
    };
    const wrapping = pack(
      Buffer.alloc(16),
      [4, blockSize],
      [4, 17],
      [4, 7],
      [4, 6],
      [4, 192],
      [4, 8],
      derivation,
    );
    const keys = pack([4, 16], [4, 5], [4, AES], field(key), [4, 91], field(IV_KEY), [4, 91], field(IV_KEY));
    return pack(data, padded(pack(wrapping, keys), 1256), [8, bytes.length], [4, 1], text('cdsaencr'));
  }
  const slots = passwords.map((password) => {
    const keys = pack(key, IV_KEY, text('CKIE\0'));
    const wrapped = encrypt(
      aes ? 'aes-192-cbc' : 'des-ede3-cbc',
      derive(password),
      padded(iv, aes ? 16 : 8),
      keys,
    );
    const method = pack([4, 8], padded(iv, 32), [4, 192], [4, aes ? AES : 17], [4, 7], [4, 6]);
    return padded(pack(derivation, method, [4, wrapped.length], wrapped), 616);
  });
  const cipher = pack(
    text('encrcdsa'),
    [4, 2],
    [4, 16],
    [4, 5],
    [4, AES],
    [4, bits],
    [4, 91],
    [4, 160],
    Buffer.alloc(16),
  );
  const list = slots.map((_, index) => pack([4, 1], [8, 76 + 20 * slots.length + 616 * index], [8, 616]));
  const header = pack(
    cipher,
    [4, blockSize],
    [8, bytes.length],
    [8, 4096],
    [4, slots.length],
    ...list,
    ...slots,
  );
  return pack(padded(header, 4096), data);
}

const BLOCK = 4096;
const FAMILY = '33A76CAA-0000-4BC5-8D04-000000000001';
export const FILEVAULT_KEY = noise(16, 'volume');
export const LOG_OFFSETS = [8 * BLOCK, 24 * BLOCK];

function sealed(bytes) {
  bytes.writeInt32LE(-1, 4);
  bytes.writeInt32LE(~crc32c.buf(bytes.subarray(8)), 0);
  return bytes;
}

const object = (type, id, transaction, ...fields) =>
  sealed(
    padded(
      le(
        [8, 0],
        [2, 1],
        [2, type],
        [4, 0],
        [8, transaction],
        [8, id],
        [8, 0],
        [8, id],
        [8, 8192],
        [8, 0],
        ...fields,
      ),
      8192,
    ),
  );
const xts = (key, number, bytes) => createCipheriv('aes-128-xts', key, le([8, number], [8, 0])).update(bytes);
const wrap = (key, bytes) => encrypt('id-aes128-wrap', key, Buffer.alloc(8, 0xa6), bytes);
const value = (key, type, content) => `<key>${key}</key><${type}>${content}</${type}>`;
const dict = (...values) => `<dict>${values.join('')}</dict>`;

function keyList(passwords, status, iterations) {
  const [outer, salt] = [noise(16, 'outer'), noise(16, 'salt')];
  const data = (key, bytes, length) => dict(value(key, 'data', padded(bytes, length).toString('base64')));
  const users = passwords.map((password) => {
    const wrapped = wrap(pbkdf2Sync(password, salt, iterations, 16, 'sha256'), outer);
    const user = le([4, 3], [4, 16], salt, [4, 16], [4, 24], wrapped, Buffer.alloc(112), [4, iterations]);
    return data('PassphraseWrappedKEKStruct', user, 284);
  });
  const keys = [data('KEKWrappedVolumeKeyStruct', le(), 0)];
  if (passwords.length > 0)
    keys.push(data('KEKWrappedVolumeKeyStruct', le([4, 2], [4, 24], wrap(outer, FILEVAULT_KEY)), 256));
  return dict(
    value('CryptoUsers', 'array', users.join('')),
    value('WrappedVolumeKeys', 'array', keys.join('')),
    value('ConversionInfo', 'dict', value('ConversionStatus', 'string', status)),
  );
}

/**
 * A physical volume with one logical volume, in two extents that are swapped. Without passwords it is not encrypted.
 * A `startup` disk has its keys in `wipekey`, and its extents in an area.
 */
export function coreStorage(
  content,
  passwords,
  { status = 'Complete', packed = false, startup = false, iterations = 1000 } = {},
) {
  const plain = Buffer.from(content).fill(0, 0, 2048);
  pack(text('H+'), [2, 4], Buffer.alloc(36), [4, BLOCK], [4, plain.length / BLOCK]).copy(plain, 1024);
  const [first, half] = [40, plain.length / BLOCK / 2];
  const image = Buffer.alloc(first * BLOCK + plain.length);
  const tweak = hash('sha256', le(FILEVAULT_KEY, Buffer.from(FAMILY.replaceAll('-', ''), 'hex')), 'buffer');
  for (let at = 0; at < plain.length; at += 512) {
    const sector = plain.subarray(at, at + 512);
    const stored =
      passwords.length > 0 ? xts(padded(le(FILEVAULT_KEY, tweak), 32), at / 512, sector) : sector;
    stored.copy(image, first * BLOCK + ((at + half * BLOCK) % plain.length));
  }

  const [key, uuid] = [noise(16, 'metadata'), noise(16, 'uuid')];
  const header = padded(le([8, 0], [2, 1], [2, 0x10]), 512);
  le([8, image.length], Buffer.alloc(16), text('CS'), [4, 1], [2, 4], [4, BLOCK], [4, 16_384], [8, 1]).copy(
    header,
    64,
  );
  le([4, 16], [4, 2], key, Buffer.alloc(112), uuid).copy(header, 168);
  sealed(header).copy(image);
  object(0x11, 0, 1, Buffer.alloc(156), [4, 8192]).copy(image, BLOCK);
  le([8, 0], [8, 16], [8, 0], [8, 0], ...LOG_OFFSETS.map((at) => [8, at / BLOCK])).copy(image, BLOCK + 8192);

  const list = keyList(passwords, status, iterations);
  const xml = text(
    dict(
      `<key>com.apple.corestorage.lvf.encryption.context</key>${list}`,
      value('com.apple.corestorage.lvf.uuid', 'string', FAMILY),
    ),
  );
  const stored = packed ? deflateSync(xml) : xml;
  const [own, rest] = packed ? [stored.subarray(0, 100), stored.subarray(100)] : [stored, le()];
  const family = object(
    0x19,
    10,
    2,
    Buffer.alloc(32),
    [8, packed ? 12 : 0],
    [4, stored.length],
    [4, xml.length],
    [4, 120],
    [4, own.length],
    own,
  );
  function volume(name, transaction) {
    const strings = Object.entries({
      name,
      familyUUID: FAMILY,
      uuid: 'E82EC3B4-0000-4A43-AA98-000000000002',
    });
    const size = value('com.apple.corestorage.lv.size', 'integer', `0x${plain.length.toString(16)}`);
    const about = text(
      dict(
        size,
        ...strings.map(([key, string]) => value(`com.apple.corestorage.lv.${key}`, 'string', string)),
      ),
    );
    return object(
      0x1a,
      11,
      transaction,
      [8, 10],
      [8, 8],
      Buffer.alloc(32),
      [8, startup ? 9 : 0],
      [8, 0],
      [4, 136],
      [4, about.length],
      about,
    );
  }
  const extent = (start, place) =>
    le([8, 0], [8, start], [8, half], [8, 0], [8, place + (startup ? 0 : first)]);
  const log = [
    volume('Macintosh HD', 3),
    volume('Untitled', 2),
    object(0x305, 8, 2, [8, 2], extent(0, half), extent(half, 0)),
    object(0x505, 9, 2, [8, 1], [8, 2 * half], [8, first]),
    object(0x24, 12, 2, [8, 0], [8, rest.length], rest),
    startup ? padded(text('LVFwiped'), 8192) : family,
  ];
  for (const at of LOG_OFFSETS)
    Buffer.concat(log.map((bytes, index) => xts(le(key, uuid), index, bytes))).copy(image, at);
  const wipekey = xts(
    padded(key, 32),
    0,
    text(`<?xml version="1.0"?>\n<plist version="1.0">${list}</plist>\n`),
  );
  return { image, plain, wipekey, log: Buffer.concat(log), logKey: le(key, uuid) };
}
