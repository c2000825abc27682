import { shim } from './shim.js';

/** One direction of a cipher, with its key. */
export type CipherHandle = { readonly __cipher: never };

/** The calls of native-shim/cipher.c. A negative result is -errno. */
interface NativeCipher {
  /** Names are OpenSSL's. With an empty `ivKey`, IVs are not encrypted. */
  openCipher(
    name: string,
    key: Buffer,
    ivName: string,
    ivKey: Buffer,
    encrypts: 0 | 1,
    sectorSize: number,
    ivStep: number,
    skipsZeros: 0 | 1,
  ): CipherHandle | number;
  /** `input` and `output` are the same bytes, or else lie apart. */
  cipherSectors(cipher: CipherHandle, input: Buffer, output: Buffer, firstIv: number): number;
  cipherSectorsInPool(cipher: CipherHandle, input: Buffer, output: Buffer, firstIv: number): Promise<number>;
  /** Puts the CRC-32 of each sector into `sums`, little-endian. */
  checksumSectors(bytes: Buffer, sectorSize: number, sums: Buffer): void;
}

export const nativeCipher = shim as NativeCipher;
