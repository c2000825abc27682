// Text that other machines wrote in their own code pages. Both libraries load on first use, which UTF-8 never is.
import { isUtf8 } from 'node:buffer';
import { createRequire } from 'node:module';
import { misuse } from './error.js';
import { decodeText, printable } from './text.js';

const iconv = (): typeof import('iconv-lite') => createRequire(import.meta.url)('iconv-lite');
const detector = (): typeof import('jschardet') => createRequire(import.meta.url)('jschardet');

/** A name is too short for the detector to be sure of, so this many of its guesses count. */
const MOST_GUESSES = 12;
/** One or two letters fit many code pages, and the detector's order is then chance. This is the commonest. */
const PRIOR = { encoding: 'windows-1252', confidence: 0.03, language: null, mimeType: null };
/** What a decoder gives for bytes that its encoding lacks. */
const UNDECODED = '\ufffd';

export function isEncoding(name: string): boolean {
  return iconv().encodingExists(name);
}

export function decode(bytes: Buffer, encoding: string): string {
  return encoding === 'utf-8' ? bytes.toString() : iconv().decode(bytes, encoding);
}

export function encode(text: string, encoding: string): Buffer {
  return encoding === 'utf-8' ? Buffer.from(text) : iconv().encode(text, encoding);
}

/** The encodings that bytes may be in, the likeliest first. `short` text may come from DOS's code pages too. */
export function encodingsOf(bytes: Buffer, { short = false } = {}): string[] {
  if (isUtf8(bytes)) return ['utf-8'];
  const { detectAll, EncodingEra } = detector().chardet;
  const encodingEra = EncodingEra.MODERN_WEB | (short ? EncodingEra.DOS : 0);
  const guesses = detectAll(bytes, { encodingEra, ignoreThreshold: true })
    .concat(PRIOR)
    .sort((a, b) => b.confidence - a.confidence)
    .flatMap(({ encoding }) => (encoding && isEncoding(encoding) ? encoding : []));
  // Any bytes are Latin-1.
  return [...guesses.slice(0, MOST_GUESSES), 'latin1'];
}

/** A name in an image. One that was not recorded as Unicode has its bytes too, since `text` may be a guess. */
export interface RecordedName {
  text: string;
  bytes?: Buffer;
  /** As the image states it. */
  encoding?: string;
}

export interface RecordedText {
  text: string;
  /** For a piece of `text` that is a file's name. */
  nameOf(piece: string): RecordedName;
}

/** Text that starts with ASCII and ends at a NUL. An editor that saves it as Unicode leaves `stated` as it was. */
export function recordedText(padded: Buffer, stated?: string): RecordedText {
  if (padded.subarray(0, 4).includes(0)) {
    const isMarked = !padded.subarray(0, 2).includes(0);
    const text = isMarked ? decodeText(padded) : decode(padded, padded[0] ? 'utf-16le' : 'utf-16be');
    return { text: text.split('\0', 1)[0]!, nameOf: (piece) => ({ text: piece }) };
  }
  const bytes = padded.subarray(0, padded.includes(0) ? padded.indexOf(0) : undefined);
  const encodings = stated && !isUtf8(bytes) ? [stated, 'latin1'] : encodingsOf(bytes);
  const used = encodings.find((encoding) => !decode(bytes, encoding).includes(UNDECODED)) ?? 'utf-8';
  return {
    text: decode(bytes, used).replace(/^\ufeff/, ''),
    nameOf: (piece) => ({ text: piece, bytes: encode(piece, used), encoding: stated }),
  };
}

/**
 * The name of an archive's member. Many writers store UTF-8 and do not say so. `usual` must give a letter for each
 * byte, or two members could get one name. `chosen` is what --encoding says.
 */
export function decodeMemberName(bytes: Buffer, usual: string, chosen?: string): string {
  const text = chosen && decode(bytes, chosen);
  if (text && !text.includes(UNDECODED)) return text;
  if (isUtf8(bytes)) return bytes.toString();
  if (text) throw misuse(`the archive's name ${printable(text)} is not in ${printable(chosen)}`);
  return decode(bytes, usual);
}
