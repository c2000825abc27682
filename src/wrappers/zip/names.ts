// An entry's name, from its bytes.
import { isUtf8 } from 'node:buffer';
import { crc32 } from 'node:zlib';
import { decode, decodeMemberName, encodingsOf } from '../../base/encodings.js';
import { DOUBTFUL_BACKSLASH, HALF_LETTER } from '../names.js';

/** As the specification has it. Windows writes its own DOS code page instead, and does not say which. */
export const NAME_ENCODING = 'cp437';
const LIKELY_GUESSES = 3;
const UNICODE_PATH = { crc: 1, name: 5 };

/** Whether the backslash at `at` is the second byte of a letter. */
const endsLetter = (name: Buffer, at: number, encoding: string): boolean =>
  !decode(name.subarray(0, at + 1), encoding).endsWith('\\');

/** For a name whose first doubtful backslash is at `at`. */
function likelyEncoding(name: Buffer, at: number): string {
  const guesses = encodingsOf(name, { short: true }).slice(0, LIKELY_GUESSES);
  // A letter or two tell the detector nothing. But no writer mixes separators, and few folders have one letter.
  const otherwise = name.includes('/') || at === 1 ? 'cp932' : guesses[0]!;
  return guesses.find((guess) => endsLetter(name, at, guess)) ?? otherwise;
}

/** `unicodePath` is Info-ZIP's extra field, which holds only while it has the name's CRC. */
type NameDecoder = (name: Buffer, unicodePath?: Buffer, encoding?: string) => string;

/** One for each archive, so that the files of a folder stay together. */
export function nameDecoder(): NameDecoder {
  let likely: string | undefined;
  return (name, unicodePath, encoding) => {
    if (unicodePath && unicodePath.length > UNICODE_PATH.name) {
      if (unicodePath.readUInt32LE(UNICODE_PATH.crc) === crc32(name))
        return unicodePath.toString('utf8', UNICODE_PATH.name);
    }
    const text = decodeMemberName(name, NAME_ENCODING, encoding);
    if (encoding || isUtf8(name)) return text;
    return text.replace(DOUBTFUL_BACKSLASH, (backslash, at: number) =>
      endsLetter(name, at, (likely ??= likelyEncoding(name, at))) ? HALF_LETTER : backslash,
    );
  };
}
