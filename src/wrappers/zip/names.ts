// An entry's name, from its bytes.
import { crc32 } from 'node:zlib';
import { decodeMemberName } from '../../base/encodings.js';

/** As the specification has it. Windows writes its own DOS code page instead, and does not say which. */
export const NAME_ENCODING = 'cp437';
const UNICODE_PATH = { crc: 1, name: 5 };

/** `unicodePath` is Info-ZIP's extra field, which holds only while it has the name's CRC. */
export function decodeName(name: Buffer, unicodePath?: Buffer, encoding?: string): string {
  if (unicodePath && unicodePath.length > UNICODE_PATH.name) {
    if (unicodePath.readUInt32LE(UNICODE_PATH.crc) === crc32(name))
      return unicodePath.toString('utf8', UNICODE_PATH.name);
  }
  return decodeMemberName(name, NAME_ENCODING, encoding);
}
