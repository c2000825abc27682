import { shim } from './shim.js';

/** The call of native-shim/argon2.c. */
interface NativeArgon2 {
  /** Fills `into`, and resolves to 0 or -errno. Gives nothing if libargon2 is not installed. `type` is the library's. */
  argon2(
    secret: Buffer,
    salt: Buffer,
    into: Buffer,
    type: number,
    passes: number,
    kibibytes: number,
    lanes: number,
  ): Promise<number> | undefined;
}

export const nativeArgon2 = shim as NativeArgon2;
