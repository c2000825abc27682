// A cipher that takes each sector on its own. A sector's IV is its number, in 64 bits and little-endian.
import { fromErrno, unsupported } from '../base/error.js';
import { KiB } from '../base/units.js';
import { nativeCipher, type CipherHandle } from '../native/cipher.js';

/** Less than this takes hardly longer than the hand-off to another thread and back. */
const LEAST_FOR_POOL = 512 * KiB;
const NO_KEY = Buffer.alloc(0);

export interface CipherSpec {
  /** OpenSSL's, such as `aes-256-xts` or `aes-128-cbc`. */
  name: string;
  key: Buffer;
  sectorSize: number;
  /** The number of the first sector, and how much each sector adds. 0 and 1 by default. */
  firstIv?: number;
  ivStep?: number;
  /** A cipher in ECB mode that encrypts each number, as in ESSIV. */
  ivCipher?: { name: string; key: Buffer };
  /** Set if a stored sector of zeros stands for zeros, so that the file may have holes. */
  sparse?: boolean;
}

export class SectorCipher {
  readonly sectorSize: number;
  readonly sparse: boolean;
  readonly #spec: CipherSpec;
  readonly #decrypting: CipherHandle;
  #encrypting?: CipherHandle;

  constructor(spec: CipherSpec) {
    this.#spec = spec;
    this.sectorSize = spec.sectorSize;
    this.sparse = spec.sparse ?? false;
    this.#decrypting = this.#open(0);
  }

  /** In place. `sectors` are whole ones, from byte `offset` of the disk. */
  decrypt(sectors: Buffer, offset: number): Promise<void> {
    return this.#run(this.#decrypting, sectors, sectors, offset);
  }

  /** `into` may be `sectors` itself. */
  encrypt(sectors: Buffer, into: Buffer, offset: number): Promise<void> {
    return this.#run((this.#encrypting ??= this.#open(1)), sectors, into, offset);
  }

  #open(encrypts: 0 | 1): CipherHandle {
    const { name, key, sectorSize, ivStep = 1, ivCipher: iv = { name: '', key: NO_KEY } } = this.#spec;
    const skips = this.sparse && !encrypts ? 1 : 0;
    const handle = nativeCipher.openCipher(name, key, iv.name, iv.key, encrypts, sectorSize, ivStep, skips);
    if (typeof handle !== 'number') return handle;
    throw unsupported(`this Node.js has no cipher ${name} that takes such a key of ${8 * key.length} bits`);
  }

  async #run(handle: CipherHandle, input: Buffer, output: Buffer, offset: number): Promise<void> {
    const { firstIv = 0, ivStep = 1 } = this.#spec;
    const iv = firstIv + (offset / this.sectorSize) * ivStep;
    const status =
      input.length < LEAST_FOR_POOL
        ? nativeCipher.cipherSectors(handle, input, output, iv)
        : await nativeCipher.cipherSectorsInPool(handle, input, output, iv);
    if (status < 0) throw fromErrno(status, { offset });
  }
}

export const OWN_KEY_LENGTH = 32;
/** A page, so that a hole or a failed write never covers part of a sector. */
export const OWN_SECTOR = 4 * KiB;

/** The cipher of vdmount's own files: temporary ones, and the unpack cache. */
export function ownCipher(key: Buffer): SectorCipher {
  return new SectorCipher({ name: 'aes-128-xts', key, sectorSize: OWN_SECTOR, sparse: true });
}
