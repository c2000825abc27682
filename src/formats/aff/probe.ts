import type { FolderKind } from '../format.js';
import { hasMagic, type Sample } from '../../disk/sample.js';
import { ENCRYPTED_SUFFIX, HEAD, HEAD_MAGIC, MAX_NAME, SIGNATURE } from './layout.js';

/** AFFLIB 3.7.20 leaves the signature out when it encrypts, and starts with a segment. */
export function startsEncrypted(head: Buffer): boolean {
  return (
    hasMagic(head, HEAD_MAGIC) && head.subarray(HEAD.size, HEAD.size + MAX_NAME).includes(ENCRYPTED_SUFFIX)
  );
}

/** An AFD is a folder, and stands for the first of its files. */
export const AFD: FolderKind = {
  name: /\.afd$/i,
  mainFile: (names = ['file_000.aff']) => names.find((name) => /^(?!\._).*\.aff$/is.test(name)),
};

export function probeAff({ head }: Sample): boolean {
  return hasMagic(head, SIGNATURE) || startsEncrypted(head);
}
