// BitLocker volumes, laid out as Windows lays them out. The benchmark uses this too.
import { createCipheriv, hash } from 'node:crypto';
import { crc32 } from 'node:zlib';

const KiB = 1024;
export const PASSWORD = 'pässword 12!';
export const RECOVERY = '000011-111111-222222-333333-444444-555555-666666-720885';
export const CHUNK = 32 * KiB;
const COPIES = [64 * KiB, 192 * KiB, 320 * KiB];
const [MOVED_TO, MOVED] = [128 * KiB, 8 * KiB];
const [MAP_AT, MAP_SIZE] = [256 * KiB, 32 * KiB];
export const MAP_OFFSETS = [MAP_AT, MAP_AT + 4 * KiB];
export const COPY_OFFSETS = COPIES;
export const METHODS = ['elephant-128', 'elephant-256', 'cbc-128', 'cbc-256', 'xts-128', 'xts-256'];

const sha256 = (bytes) => hash('sha256', bytes, 'buffer');
const secret = (name) => sha256(name);
const text = (string) => Buffer.from(string, 'latin1');
const utf16 = (string) => Buffer.from(`${string}\0`, 'utf16le');
const hex = (digits) => Buffer.from(digits, 'hex');
const TIME = 132_000_000_000_000_000n;

/** Buffers, and numbers as `[width, value]`, little-endian. */
export function le(...fields) {
  return Buffer.concat(
    fields.map((field) => {
      if (Buffer.isBuffer(field)) return field;
      const bytes = Buffer.alloc(8);
      bytes.writeBigUInt64LE(BigInt(field[1]));
      return bytes.subarray(0, field[0]);
    }),
  );
}

export function ntfsBootSector(size, sectorSize = 512) {
  const boot = Buffer.alloc(512);
  le(text('\xeb\x52\x90NTFS    '), [2, sectorSize], [1, 4096 / sectorSize]).copy(boot);
  le([8, size / sectorSize - 1], [8, 4], [8, 2], [4, 0xf6], [4, 1]).copy(boot, 40);
  boot[21] = 0xf8;
  return boot.fill('55aa', 510, 512, 'hex');
}

function entry(role, type, ...fields) {
  const data = le(...fields);
  return le([2, 8 + data.length], [2, role], [2, type], [2, 1], data);
}

const keyEntry = (method, key) => entry(0, 1, [4, method], key);

function sealed(role, key, content) {
  const nonce = sha256(content).subarray(0, 12);
  const cipher = createCipheriv('aes-256-ccm', key, nonce, { authTagLength: 16 });
  const data = Buffer.concat([cipher.update(content), cipher.final()]);
  return entry(role, 5, nonce, cipher.getAuthTag(), data);
}

const SALT = secret('salt').subarray(0, 16);
const stretched = new Map();

function stretch(digest) {
  const name = digest.toString('hex');
  if (!stretched.has(name)) {
    const block = le(Buffer.alloc(32), digest, SALT, [8, 0]);
    for (let round = 0; round < 2 ** 20; round++) {
      block.write(hash('sha256', block, 'latin1'), 'latin1');
      block.writeUInt32LE(round + 1, 80);
    }
    stretched.set(name, block.subarray(0, 32));
  }
  return stretched.get(name);
}

const idOf = (name) => secret(name).subarray(0, 16);
const MASTER = secret('master');
const salted = (method) => entry(0, 3, [4, method], SALT, sealed(0, MASTER, keyEntry(method, SALT)));
const recoveryKey = le(...RECOVERY.split('-').map((group) => [2, group / 11]));

const PROTECTORS = {
  clear: () => [0, secret('clear'), keyEntry(0x2000, secret('clear'))],
  tpm: () => [0x100, secret('tpm')],
  bek: () => [0x200, secret('bek'), entry(0, 4, [4, 0x2002])],
  recovery: () => [0x800, stretch(sha256(recoveryKey)), salted(0x1000)],
  password: () => [0x2000, stretch(sha256(sha256(Buffer.from(PASSWORD, 'utf16le')))), salted(0x1001)],
};

function protector(name) {
  const [kind, key, ...more] = PROTECTORS[name]();
  return entry(
    2,
    8,
    idOf(name),
    [8, TIME],
    [2, 0],
    [2, kind],
    ...more,
    sealed(0, key, keyEntry(0x2003, MASTER)),
  );
}

function dataset(guid, method, ...entries) {
  const size = 48 + le(...entries).length;
  return le([4, size], [4, 1], [4, 48], [4, size], guid, [4, 9], [4, method], [8, TIME], ...entries);
}

export const BEK = dataset(
  idOf('bek'),
  0,
  entry(6, 9, idOf('bek'), [8, TIME], entry(0, 2, utf16('ExternalKey')), keyEntry(0x2002, secret('bek'))),
);

function diffuse(sector) {
  const words = new Int32Array(sector.buffer, sector.byteOffset, sector.length / 4);
  const passes = [
    [5, -2, -5, [9, 0, 13, 0]],
    [3, 2, 5, [0, 10, 0, 25]],
  ];
  const word = (index) => words[(index + words.length) % words.length];
  for (const [rounds, near, far, turns] of passes) {
    for (let step = rounds * words.length - 1; step >= 0; step--) {
      const [at, bits] = [step % words.length, turns[step % 4]];
      words[at] -= word(at + near) ^ ((word(at + far) << bits) | (word(at + far) >>> (32 - bits)));
    }
  }
}

function cipherFor(method) {
  const [mode, bits] = method.split('-');
  const material = le(secret('first'), secret('second'));
  const key = material.subarray(0, mode === 'xts' ? bits / 4 : bits / 8);
  const ecb = (under, blocks) => createCipheriv(`aes-${bits}-ecb`, under, null).update(blocks);
  function encrypt(plain, offset) {
    if (mode === 'xts')
      return createCipheriv(`aes-${bits}-xts`, key, le([8, offset / plain.length], [8, 0])).update(plain);
    const [sector, place] = [Buffer.alloc(plain.length, plain), le([8, offset], [8, 0])];
    if (mode === 'elephant') {
      const pad = ecb(material.subarray(32, 32 + bits / 8), le(place, [8, offset], [8, 2n ** 63n]));
      sector.forEach((byte, at) => (sector[at] = byte ^ pad[at % 32]));
      diffuse(sector);
    }
    return createCipheriv(`aes-${bits}-cbc`, key, ecb(key, place)).update(sector);
  }
  return { encrypt, stored: mode === 'elephant' ? material : key };
}

export const volumeKeyOf = (method) => cipherFor(method).stored;

function checked(record, crcAt) {
  record.writeUInt32LE(crc32(record), crcAt);
  return record;
}

/** Two regions. Each has an older bitmap with the opposite bits, and the newer comes first in one of them. */
function usedSpaceMap(size, isEncrypted, converting = 0) {
  const map = Buffer.alloc(MAP_SIZE);
  const ends = [MOVED, MOVED + 12 * CHUNK, size];
  const offsets = [0, 1].map((index) => {
    const [start, length, at] = [ends[index], ends[index + 1] - ends[index], (8 + 4 * index) * KiB];
    const chunks = Math.ceil(length / CHUNK);
    const header = le(text('FVE-EOWBM\0'), [2, 60], [4, 1536], [4, index], [8, start], [8, length]);
    const rest = le([8, MAP_AT + at + 1536], [4, 512], [4, 1024], [4, 512]);
    checked(Buffer.concat([header, rest], 512), 56).copy(map, at);
    for (const slot of [0, 1]) {
      const isNewer = slot === index;
      const record = Buffer.concat(
        [le(text('FVE-EOWBR\0'), [2, 36], [4, 512], [4, chunks], [8, isNewer ? 8 : 7])],
        512,
      );
      for (let chunk = 0; chunk < chunks; chunk++)
        if (isEncrypted(start + chunk * CHUNK) === isNewer) record[36 + (chunk >> 3)] |= 1 << (chunk & 7);
      checked(record, 32).copy(map, at + 512 + 512 * slot);
      const logged = isNewer ? (converting >= start && converting < start + length ? converting : 0) : start;
      le([2, 32], [2, 1], [8, isNewer ? 8 : 7], [8, logged]).copy(map, at + 2048 + 1024 * slot);
    }
    map.write('OLRDHEVF', at + 1536);
    return [8, MAP_AT + at];
  });
  const index = le(
    text('FVE-EOW\0'),
    [2, 56],
    [2, 72],
    [4, 512],
    [4, 512],
    [4, CHUNK],
    [4, 2560],
    [4, 1024],
    [4, 2],
    [4, 0],
  );
  for (const at of MAP_OFFSETS)
    checked(le(index, ...MAP_OFFSETS.map((one) => [8, one]), ...offsets), 36).copy(map, at - MAP_AT);
  return map;
}

/**
 * Encrypts `content`, of 512 KiB or more. Gives the `image`, and the `plain` volume that it must show.
 * `size` is what the volume claims. With `upTo` it is partly encrypted, and `converting` bytes after that are in
 * doubt. With `chunks`, which says whether to encrypt each, only used space is, and `converting` is a chunk's offset.
 */
export function bitLocker(content, options = {}) {
  const { method = 'xts-128', sectorSize = 512, protectors = ['bek'], size = content.length } = options;
  const {
    vista = false,
    toGo = false,
    upTo,
    converting = 0,
    chunks,
    states = upTo ? [3, 4] : [4, 4],
  } = options;
  const plain = Buffer.from(content);
  ntfsBootSector(size, sectorSize).copy(plain);
  const copySize = (vista ? 16 : 64) * KiB;
  for (const at of COPIES) plain.fill(0, at, at + copySize);
  if (!vista) plain.fill(0, MOVED_TO, MOVED_TO + MOVED);
  if (chunks) plain.fill(0, MAP_AT, MAP_AT + MAP_SIZE);
  if (vista) plain.copy(plain, size - sectorSize, 0, sectorSize);

  const image = Buffer.from(plain);
  if (!vista) plain.copy(image, MOVED_TO, 0, MOVED);
  const { encrypt, stored } = cipherFor(method);
  const isEncrypted = (at) => (chunks ? chunks(Math.floor((at - MOVED) / CHUNK)) : at < (upTo ?? size));
  for (let at = MOVED; at < image.length; at += sectorSize)
    if (isEncrypted(at)) encrypt(image.subarray(at, at + sectorSize), at).copy(image, at);

  const code = 0x8000 + METHODS.indexOf(method);
  const body = dataset(
    idOf('volume'),
    code,
    entry(7, 2, utf16('LAPTOP C: 1/2/2020')),
    ...protectors.map(protector),
    sealed(3, MASTER, keyEntry(code, stored)),
    ...(vista ? [] : [entry(15, 15, [8, MOVED_TO], [8, MOVED])]),
  );
  const length = Math.ceil((64 + body.length) / 16) * 16;
  const offsets = le(...COPIES.map((at) => [8, at]));
  const start = le(
    text('-FVE-FS-'),
    [2, vista ? length : length / 16],
    [2, vista ? 1 : 2],
    [2, states[0]],
    [2, states[1]],
  );
  const marks = le(
    [8, upTo ?? (vista ? 0 : size)],
    [4, chunks ? 0 : converting],
    [4, vista ? 0 : MOVED / sectorSize],
  );
  const copy = Buffer.concat([start, marks, offsets, le([8, vista ? 2 : MOVED_TO]), body], length);
  const validation = le(
    [2, copySize - length],
    [2, vista ? 1 : 2],
    [4, crc32(copy)],
    sealed(0, MASTER, keyEntry(0x2005, sha256(copy))),
  );
  for (const at of COPIES) Buffer.concat([copy, validation], copySize).copy(image, at);
  if (chunks) usedSpaceMap(size, isEncrypted, converting).copy(image, MAP_AT);

  if (vista) {
    image.write('-FVE-FS-', 3);
    le([8, COPIES[0] / 4096]).copy(image, 56);
    image.copy(image, size - sectorSize, 0, sectorSize);
  } else {
    image.fill(0, 40, MOVED).fill('55aa', 510, 512, 'hex');
    image.write(`\xeb\x58\x90${toGo ? 'MSWIN4.1' : '-FVE-FS-'}`, 'latin1');
    const guid = hex(chunks ? '3b4da89280dd0e4d9e4eb1e3284eaed8' : '3bd66749292ed84a8399f6a339e3d001');
    le(guid, offsets, ...(chunks ? MAP_OFFSETS.map((at) => [8, at]) : [])).copy(image, toGo ? 424 : 160);
  }
  return { image, plain };
}
