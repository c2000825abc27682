// XML in descriptors and property lists. The parser expands no entity that a document declares, and fetches nothing.
import sax from 'sax';
import { chunksOf } from './stream/input.js';
import type { Disk } from '../disk/disk.js';
import { damaged, unsupported } from '../base/error.js';
import { pause, readBytes } from '../disk/io.js';
import { decodeText, printable } from '../base/text.js';
import { formatSize, KiB, MiB } from '../base/units.js';

export const MAX_DOCUMENT = 8 * MiB;
const MAX_ELEMENTS = 250_000;
const MAX_DEPTH = 64;
const MAX_ATTRIBUTES = 64;
/** Longer strings would linger in memory until a full garbage collection. */
const PIECE = 32 * KiB;

export interface XmlVisitor {
  open(name: string): void;
  /** An element's text may come in several pieces. */
  text(piece: string): void;
  close(name: string): void;
}

export interface XmlElement {
  name: string;
  text: string;
  children: XmlElement[];
}

function parserFor(what: string, visitor: XmlVisitor, strict: boolean): sax.SAXParser {
  const parser = sax.parser(strict, { lowercase: true, noscript: true });
  let [depth, attributes] = [0, 0];
  parser.onerror = ({ message }) => {
    throw damaged(`${what} is not valid XML: ${printable(message.split('\n')[0]!)}`);
  };
  parser.onattribute = () => {
    if (++attributes > MAX_ATTRIBUTES)
      throw unsupported(`${what} has an element with more than ${MAX_ATTRIBUTES} attributes`);
  };
  parser.onopentag = ({ name }) => {
    attributes = 0;
    if (++depth > MAX_DEPTH) throw unsupported(`${what} is nested more than ${MAX_DEPTH} deep`);
    visitor.open(name);
  };
  parser.ontext = parser.oncdata = (piece) => visitor.text(piece);
  parser.onclosetag = (name) => {
    depth--;
    visitor.close(name);
  };
  return parser;
}

/** Streams a long UTF-8 document, with names in lower case. It forgives bad syntax, such as a bare `&`. */
export async function scanXml(file: Disk, what: string, visitor: XmlVisitor): Promise<void> {
  const [parser, decoder] = [parserFor(what, visitor, false), new TextDecoder()];
  for await (const chunk of chunksOf(file)) {
    for (let at = 0; at < chunk.length; at += PIECE)
      parser.write(decoder.decode(chunk.subarray(at, at + PIECE), { stream: true }));
    await pause();
  }
  parser.close();
}

/** The root of a small, well-formed document. Attributes are left out. */
export function parseXml(bytes: Buffer, what: string): XmlElement {
  const path: XmlElement[] = [{ name: '', text: '', children: [] }];
  let count = 0;
  const visitor: XmlVisitor = {
    open(name) {
      if (++count > MAX_ELEMENTS) throw unsupported(`${what} has more than ${MAX_ELEMENTS} elements`);
      const element = { name, text: '', children: [] };
      path.at(-1)!.children.push(element);
      path.push(element);
    },
    text: (piece) => void (path.at(-1)!.text += piece),
    close() {
      const element = path.pop()!;
      element.text = element.text.trim();
    },
  };
  parserFor(what, visitor, true).write(decodeText(bytes).replace(/\0$/, '')).close();
  const [root] = path[0]!.children;
  if (!root) throw damaged(`${what} is not valid XML: it has no element`);
  return root;
}

export async function readXml(file: Disk, what: string): Promise<XmlElement> {
  if (file.size > MAX_DOCUMENT) throw unsupported(`${what} is larger than ${formatSize(MAX_DOCUMENT)}`);
  return parseXml(await readBytes(file, 0, file.size, what), what);
}

export function childrenNamed(parent: XmlElement | undefined, name: string): XmlElement[] {
  return parent?.children.filter((child) => child.name === name) ?? [];
}

export function childNamed(parent: XmlElement | undefined, name: string): XmlElement | undefined {
  return parent?.children.find((child) => child.name === name);
}

/** The whole number that an element holds, times `unit`. */
export function numberIn(element: XmlElement | undefined, what: string, unit = 1): number {
  const value = /^\d+$/.test(element?.text ?? '') ? Number(element!.text) * unit : NaN;
  if (!Number.isSafeInteger(value)) throw damaged(`${what} is missing or not valid`);
  return value;
}
