// Text where an image should be: what a server sent in its place, or a file that only describes it.
import { decodeText } from '../base/text.js';
import { SECTOR } from '../base/units.js';
import type { Sample } from '../disk/sample.js';
import type { Objection } from './candidate.js';

const WEB_PAGE =
  /^(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)?<(!doctype html|html|head|body|meta|script|title|h1)\b/is;
const DOWNLOAD = 'download the image itself, which may take a sign-in or a direct link';

/** By how they start, after white space. The first that matches counts. */
const KINDS: [what: string, advice: string, pattern: RegExp][] = [
  ['a web page', DOWNLOAD, WEB_PAGE],
  ['a Git LFS pointer', 'fetch the image with git lfs pull', /^version https:\/\/(git-lfs|hawser)\./],
  ['a git-annex pointer', 'fetch the image with git annex get', /^\S*\/annex\/objects\/\S+\s*$/],
  ["a server's error message", DOWNLOAD, /^(<\?xml[^>]*>\s*)?<Error>|^HTTP\/[\d.]+ \d{3}/],
  ['an OVF descriptor', 'name the disk that it lists, usually a .vmdk beside it', /^<.*<(\w+:)?Envelope\b/s],
  [
    "a virtual machine's settings",
    'name one of its disks',
    /^<.*<(VirtualBox|domain)\b|^virtualHW\.version\s*=/ms,
  ],
  ['a CloneCD descriptor', 'make an ISO of the .img beside it first, with ccd2iso', /^\[CloneCD\]/],
  [
    'a list of checksums',
    'name the image itself',
    /^(?!(.)\1{7})[\da-f]{32,128}( [ *]\S|\s*$)|^(MD5|SHA[\d-]+) ?\(.+\) ?= [\da-f]+/i,
  ],
  ['an XML document', 'name the image itself', /^<(\?xml|plist|!DOCTYPE)\b/],
  ['a JSON document', 'name the image itself', /^(\[\s*)?\{\s*"[^"\n]+"\s*:/],
];

/** ASCII's control characters other than white space, escape and the end-of-file mark of DOS. */
const BINARY = /[\0-\x08\x0e-\x19\x1c-\x1f\x7f]/; // eslint-disable-line no-control-regex
/** A few random bytes can be printable by chance. */
const SHORTEST_TEXT = 8;
/** Text in an old code page has some bytes that are not UTF-8. Noise has many. */
const MOST_UNDECODED = 0.03;
const WORD = /\p{Ll}{4}|\p{Lu}{4}|\p{Lo}{4}/u;

/** The start of the file, if neither of its ends has control characters. It may be in any code page. */
function textOf({ head, tail, size }: Sample): string | undefined {
  const text = decodeText(head.subarray(0, size));
  if (size < SHORTEST_TEXT || BINARY.test(text)) return undefined;
  const wide = head.subarray(0, size).includes(0);
  return size <= head.length || wide || !BINARY.test(tail.toString()) ? text.trimStart() : undefined;
}

/** Disks are wiped with patterns, and some are words. */
function repeats(text: string): boolean {
  const period = text.indexOf(text.slice(0, text.length >> 1), 1);
  return period > 0 && text.startsWith(text.slice(period));
}

export function isWebPage(sample: Sample): boolean {
  return WEB_PAGE.test(textOf(sample) ?? '');
}

export function objectionToText(sample: Sample): Objection | undefined {
  const text = textOf(sample);
  if (!text) return undefined;
  const [what, advice] = KINDS.find(([, , pattern]) => pattern.test(text)) ?? [];
  if (what) return { reason: `this is ${what}, not a disk: ${advice}`, expendable: true };
  if (text.split('\ufffd').length - 1 > text.length * MOST_UNDECODED) return undefined;
  // Other text of whole sectors may be a disk that was filled with it.
  if (sample.size % SECTOR === 0 || !WORD.test(text) || repeats(text)) return undefined;
  return {
    reason: 'this is text, not a disk: read it, since it may tell where the image is',
    expendable: true,
  };
}
