// Whether a reply's body is the file's own bytes (RFC 9110, section 8.4).
import { unsupported } from '../../base/error.js';
import { shown, type Head } from './head.js';

/** These change no byte. `aws-chunked` tells how an object was uploaded; uploaders put the others there by mistake. */
const MERE_LABEL = /^(identity|aws-chunked|none|binary|[78]bit|utf-?8|)$/i;

/** Apache's AddEncoding, and uploaders that guess by the name, label a compressed file with its own compression. */
const OWN_CODINGS: [name: RegExp, coding: RegExp][] = [
  [/\.t?gz$/i, /^(x-)?gzip$/i],
  [/\.(bz2|tbz2?)$/i, /^(x-)?bzip2$/i],
  [/\.t?xz$/i, /^(x-)?xz$/i],
  [/\.t?zst$/i, /^zstd$/i],
];

/** `head` without a Content-Encoding that only repeats the name's suffix. A body that is compressed on the way has no length. */
export function withoutOwnCoding(head: Head, { pathname }: URL): Head {
  const { 'content-encoding': label = '', ...others } = head.headers;
  const isOwn = OWN_CODINGS.some(([name, coding]) => name.test(pathname) && coding.test(label));
  return isOwn && others['content-length'] ? { ...head, headers: others } : head;
}

/** Throws unless the body is the object's own bytes. Only chunking is undone for us. */
export function checkUnencoded({ headers }: Head): void {
  const { 'content-encoding': content = '', 'transfer-encoding': transfer = '' } = headers;
  const namesIn = (list: string): string[] => list.split(',').map((name) => name.trim());
  const coding =
    namesIn(content).find((name) => !MERE_LABEL.test(name)) ??
    namesIn(transfer.replace(/(^|, ?)chunked$/i, '')).find((name) => !/^(identity|)$/i.test(name));
  if (coding) {
    throw unsupported(`the server encodes its replies (${shown(coding)}); turn compression off for images`);
  }
}
