// Apple's encrypted file: version 2 has a header and any number of passwords, version 1 a trailer and one.
import { createDecipheriv, pbkdf2 } from 'node:crypto';
import { promisify } from 'node:util';
import { damaged, unsupported } from '../../base/error.js';
import { struct } from '../../base/struct.js';
import { KiB, SECTOR } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { hasMagic } from '../../disk/sample.js';

const MAX_SLOTS = 64;
/** For all passwords together. macOS picks some hundred thousand for each. */
const MAX_ITERATIONS = 50_000_000;
const MAX_BLOCK = 64 * KiB;
const IV_KEY_LENGTH = 20;
const ALGORITHM = { tripleDes: 17, hmacSha1: 91, pbkdf2: 103, aes: 0x80000001 };
const PASSWORD_SLOT = 1;
const KEYS_END = 'CKIE\0';
const OLD_WRAPPING_IV = Buffer.from('4adda22c79e82105', 'hex');

const HEADER = struct('BE', {
  signature: [0, 8],
  version: [8, 'u32'],
  cipher: [20, 'u32'],
  keyBits: [24, 'u32'],
  ivMethod: [28, 'u32'],
  blockSize: [52, 'u32'],
  size: [56, 'u64'],
  dataAt: [64, 'u64'],
  slots: [72, 'u32'],
});
const SLOT = struct('BE', { kind: [0, 'u32'], at: [4, 'u64'], length: [12, 'u64'] });
const PASSWORD = struct('BE', {
  derivation: [0, 'u32'],
  iterations: [8, 'u32'],
  saltLength: [12, 'u32'],
  salt: [16, 32],
  iv: [52, 8],
  wrapping: [88, 'u32'],
  wrappedLength: [100, 'u32'],
  wrapped: [104, 64],
});
const TRAILER = struct('BE', {
  blockSize: [16, 'u32'],
  wrapping: [20, 'u32'],
  derivation: [40, 'u32'],
  iterations: [48, 'u32'],
  saltLength: [52, 'u32'],
  salt: [56, 32],
  cipher: [96, 'u32'],
  keyBits: [100, 'u32'],
  keyLength: [136, 'u32'],
  key: [140, 256],
  ivMethod: [396, 'u32'],
  ivKeyLength: [436, 'u32'],
  ivKey: [440, 256],
  size: [1256, 'u64'],
  signature: [1268, 8],
});

export interface FileKeys {
  key: Buffer;
  ivKey: Buffer;
}

type Decrypt = (wrapped: Buffer, iv: Buffer) => Buffer;

interface Password {
  derivation: number;
  iterations: number;
  salt: Buffer;
  saltLength: number;
  wrapping: number;
  /** Both keys in a row. With a wrong password it throws, or gives another length. */
  unwrap(decrypt: Decrypt): Buffer | undefined;
}

export interface Header {
  cipher: number;
  keyBits: number;
  ivMethod: number;
  blockSize: number;
  size: number;
  dataAt: number;
  passwords: Password[];
}

async function readVersion2(file: Disk, start: Buffer): Promise<Header> {
  const header = HEADER.read(start);
  if (header.version !== 2) throw unsupported(`encryption of version ${header.version} is not supported`);
  if (header.slots > MAX_SLOTS) throw unsupported(`it has more than ${MAX_SLOTS} keys`);
  const slots = await readBytes(file, HEADER.size, header.slots * SLOT.size, 'the list of keys');
  const passwords: Password[] = [];
  for (let index = 0; index < header.slots; index++) {
    const { kind, at } = SLOT.read(slots, index * SLOT.size);
    if (kind !== PASSWORD_SLOT) continue;
    const password = PASSWORD.read(await readBytes(file, at, PASSWORD.size, 'a key'));
    function unwrap(decrypt: Decrypt): Buffer | undefined {
      const keys = decrypt(password.wrapped.subarray(0, password.wrappedLength), password.iv);
      const end = keys.length - KEYS_END.length;
      return hasMagic(keys, KEYS_END, end) ? keys.subarray(0, end) : undefined;
    }
    passwords.push({ ...password, unwrap });
  }
  return { ...header, passwords };
}

async function readVersion1(file: Disk): Promise<Header> {
  const trailer = TRAILER.read(await readBytes(file, file.size - TRAILER.size, TRAILER.size, 'the trailer'));
  if (!hasMagic(trailer.signature, 'cdsaencr')) throw damaged('this is not an encrypted Apple image');
  /** Each key is encrypted behind four zeros, put after its IV, reversed, and encrypted again. */
  function unwrap(decrypt: Decrypt): Buffer {
    const wrapped = [
      trailer.key.subarray(0, trailer.keyLength),
      trailer.ivKey.subarray(0, trailer.ivKeyLength),
    ];
    const inner = wrapped.map((bytes) => decrypt(bytes, OLD_WRAPPING_IV).reverse());
    return Buffer.concat(inner.map((bytes) => decrypt(bytes.subarray(8), bytes.subarray(0, 8)).subarray(4)));
  }
  return { ...trailer, dataAt: 0, passwords: [{ ...trailer, unwrap }] };
}

export async function readHeader(file: Disk): Promise<Header> {
  const start = await readBytes(file, 0, HEADER.size, 'the header');
  const header = await (hasMagic(start, 'encrcdsa') ? readVersion2(file, start) : readVersion1(file));
  const { cipher, keyBits, ivMethod, blockSize, passwords } = header;
  const isKnown = ({ derivation, wrapping }: Password): boolean =>
    derivation === ALGORITHM.pbkdf2 && (wrapping === ALGORITHM.aes || wrapping === ALGORITHM.tripleDes);
  if (
    cipher !== ALGORITHM.aes ||
    ivMethod !== ALGORITHM.hmacSha1 ||
    ![128, 256].includes(keyBits) ||
    !passwords.every(isKnown)
  )
    throw unsupported('it is encrypted in a way that is not supported');
  if (blockSize === 0 || blockSize % SECTOR !== 0 || blockSize > MAX_BLOCK)
    throw damaged(`it is encrypted in blocks of ${blockSize} bytes`);
  if (passwords.length === 0)
    throw unsupported(
      'it is encrypted for a certificate and has no password: decrypt it first, with hdiutil convert',
    );
  if (passwords.some(({ iterations }) => iterations === 0)) throw damaged('a key has no iterations');
  if (passwords.reduce((sum, { iterations }) => sum + iterations, 0) > MAX_ITERATIONS)
    throw unsupported(`its passwords take more than ${MAX_ITERATIONS} iterations`);
  return header;
}

/** Nothing if the passphrase is wrong. */
export async function unwrapKeys(
  { passwords, keyBits }: Header,
  passphrase: string,
): Promise<FileKeys | undefined> {
  for (const { salt, saltLength, iterations, wrapping, unwrap } of passwords) {
    const derived = await promisify(pbkdf2)(passphrase, salt.subarray(0, saltLength), iterations, 24, 'sha1');
    const [name, ivLength] = wrapping === ALGORITHM.aes ? ['aes-192-cbc', 16] : ['des-ede3-cbc', 8];
    const decrypt: Decrypt = (wrapped, iv) => {
      const decipher = createDecipheriv(name, derived, Buffer.concat([iv], ivLength));
      return Buffer.concat([decipher.update(wrapped), decipher.final()]);
    };
    try {
      const [keys, length] = [unwrap(decrypt), keyBits / 8];
      if (keys?.length === length + IV_KEY_LENGTH)
        return { key: keys.subarray(0, length), ivKey: keys.subarray(length) };
    } catch {
      // Bad padding is how a wrong passphrase shows.
    }
  }
  return undefined;
}
