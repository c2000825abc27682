// Finds the block tables among a DMG's resources: in a resource fork, or in an XML property list.
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { formatSize } from '../../base/units.js';
import { hasMagic } from '../../disk/sample.js';
import { scanXml } from '../../codecs/xml.js';
import { LIMITS, RESOURCE_FORK, RESOURCE_PREFIX, TABLE_MAGIC } from './layout.js';
import { partOf, type Segment } from './segments.js';

export interface Resource {
  bytes: Buffer;
  name?: string;
}

const MAX_NAME = 256;

function add(tables: Resource[], bytes: Buffer): void {
  if (!hasMagic(bytes, TABLE_MAGIC)) return;
  if (tables.push({ bytes }) > LIMITS.tables)
    throw unsupported(`it has more than ${LIMITS.tables} block tables`);
}

function checkSize(bytes: number): void {
  if (bytes > LIMITS.tableBytes)
    throw unsupported(`its resources take more than ${formatSize(LIMITS.tableBytes)}`);
}

async function inResourceFork(fork: Disk): Promise<Resource[]> {
  const what = 'the resource fork';
  const { dataAt, dataLength } = RESOURCE_FORK.read(await readBytes(fork, 0, RESOURCE_FORK.size, what));
  checkSize(dataLength);
  const bytes = await readBytes(fork, dataAt, dataLength, what);
  const tables: Resource[] = [];
  for (let end = 0; end + RESOURCE_PREFIX <= bytes.length;) {
    const start = end + RESOURCE_PREFIX;
    end = start + bytes.readUInt32BE(end);
    if (end > bytes.length) throw damaged(`a resource lies past the end of ${what}`);
    if (end - start >= TABLE_MAGIC.length) add(tables, bytes.subarray(start, end));
  }
  return tables;
}

/** Decodes one base64 text after another into one buffer, as they come, so that a large table is held only once. */
class Base64Texts {
  readonly #bytes: Buffer;
  #start = 0;
  #end = 0;
  #rest = '';

  constructor(textLength: number) {
    this.#bytes = Buffer.alloc(Math.min(textLength, LIMITS.tableBytes));
  }

  add(text: string): void {
    const digits = this.#rest + text.replace(/\s+/g, '');
    const whole = digits.length - (digits.length % 4);
    this.#write(digits.slice(0, whole));
    this.#rest = digits.slice(whole);
  }

  /** Ends a text, and returns its bytes. */
  take(): Buffer {
    this.#write(this.#rest);
    const bytes = this.#bytes.subarray(this.#start, this.#end);
    [this.#start, this.#rest] = [this.#end, ''];
    return bytes;
  }

  #write(digits: string): void {
    checkSize(this.#end + Buffer.byteLength(digits, 'base64'));
    this.#end += this.#bytes.write(digits, this.#end, 'base64');
  }
}

async function inPropertyList(list: Disk): Promise<Resource[]> {
  if (list.size > LIMITS.propertyList)
    throw unsupported(`its property list is larger than ${formatSize(LIMITS.propertyList)}`);
  const tables: Resource[] = [];
  const data = new Base64Texts(list.size);
  let [text, key, name, inData, tablesBefore] = ['', '', '', false, 0];
  await scanXml(list, 'the property list', {
    open(element) {
      if (inData) throw damaged('the property list has markup within its data');
      text = '';
      inData = element === 'data';
      if (element === 'dict') [name, tablesBefore] = ['', tables.length];
    },
    text(piece) {
      if (inData) data.add(piece);
      else text = (text + piece).slice(0, MAX_NAME);
    },
    close(element) {
      if (inData) add(tables, data.take());
      else if (element === 'key') key = text;
      else if (element === 'string' && key === 'Name') name = text.trim();
      else if (element === 'dict' && tables[tablesBefore]) tables[tablesBefore]!.name ??= name;
      inData = false;
    },
  });
  return tables;
}

/** In the order in which they are stored. Nothing if the image has no resources at all. */
export async function findTables(segment: Segment): Promise<Resource[] | undefined> {
  const { resourcesAt, resourcesLength, listAt, listLength } = segment.trailer;
  if (resourcesLength > 0)
    return inResourceFork(partOf(segment, resourcesAt, resourcesLength, 'the resource fork'));
  return listLength > 0
    ? inPropertyList(partOf(segment, listAt, listLength, 'the property list'))
    : undefined;
}
