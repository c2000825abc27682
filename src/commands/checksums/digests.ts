// The digests that a user can ask for.

export const DIGEST_LABELS = { md5: 'MD5', sha1: 'SHA-1', sha256: 'SHA-256', sha512: 'SHA-512' };
export type Digest = keyof typeof DIGEST_LABELS;
export const DIGESTS = Object.keys(DIGEST_LABELS) as Digest[];

export function digestLabel(algorithm: string): string {
  return DIGEST_LABELS[algorithm as Digest] ?? algorithm.toUpperCase();
}

/** Takes `SHA-256` as well as `sha256`. */
export function digestNamed(name: string): Digest | undefined {
  return DIGESTS.find((digest) => digest === name.trim().toLowerCase().replace('-', ''));
}
