// undici's parser refuses many a head that curl reads, so each is respelled before the parser sees it.
import type { Socket } from 'node:net';
import { KiB } from '../../base/units.js';

/** A redirect may hold a signed URL of many kilobytes, and cookies besides. */
export const MAX_HEAD = 128 * KiB;

const STATUS_LINE = /^HTTP\/(1\.[01]|[23](?:\.0)?) +(\d{3})(?!\d)/i;
const FIELD = /^([\w!#$%&'*+.^`|~-]+)[ \t]*:(.*)$/s;
const INTERIM = /^HTTP\/1\.. 1(?!01)/;

/** Fields that agree on where the body ends become one. Those that disagree stay, for the parser to refuse. */
function withOneFraming(fields: [name: string, value: string][]): [string, string][] {
  const listed = (wanted: string): string[] =>
    fields.flatMap(([name, value]) => (name === wanted ? value.split(',').map((item) => item.trim()) : []));
  const codings = listed('transfer-encoding').filter((coding) => !/^(identity|)$/i.test(coding));
  // RFC 9112, section 6.3: a coding overrides a length.
  const [name, values] =
    codings.length > 0 ? ['transfer-encoding', codings] : ['content-length', listed('content-length')];
  const others = fields.filter(([other]) => other !== 'transfer-encoding' && other !== 'content-length');
  return values.length > 0 ? [...others, [name, [...new Set(values)].join(', ')]] : others;
}

/** Joins folded lines, ends each with CRLF, and drops those that are no fields. Text that is no head stays as it is. */
export function tidyHead(head: string): string {
  const [first = '', ...lines] = head.replace(/\r?\n[ \t]+/g, ' ').split(/\r?\n/);
  const [, version, status] = STATUS_LINE.exec(first) ?? [];
  if (!status) return head;
  const fields = lines.flatMap((line): [string, string][] => {
    const [, name, value = ''] = FIELD.exec(line) ?? [];
    return name ? [[name.toLowerCase(), value.replace(/[^\t -~\x80-\xff]/g, ' ')]] : [];
  });
  const rest = withOneFraming(fields).map(([name, value]) => `${name}:${value}\r\n`);
  return `HTTP/${version === '1.0' ? version : '1.1'} ${status} \r\n${rest.join('')}\r\n`;
}

/** Just past the empty line that ends a head, or else zero. */
function endOfHead(bytes: Buffer, from: number): number {
  for (let at = bytes.indexOf('\n', from); at >= 0; at = bytes.indexOf('\n', at + 1)) {
    const next = bytes[at + 1] === 0x0d ? at + 2 : at + 1;
    if (bytes[next] === 0x0a) return next + 1;
  }
  return 0;
}

/** Requests are not pipelined, so a head is what arrives first after something was written. */
export function tidyingHeads(socket: Socket): Socket {
  const push = socket.push.bind(socket);
  let answered = socket.bytesWritten;
  let held = Buffer.alloc(0);
  socket.push = (chunk: Buffer | null): boolean => {
    if (chunk === null || socket.bytesWritten === answered) return push(chunk);
    let bytes = held.length > 0 ? Buffer.concat([held, chunk]) : chunk;
    for (let searched = Math.max(0, held.length - 2); ; searched = 0) {
      while (bytes[0] === 0x0d || bytes[0] === 0x0a) bytes = bytes.subarray(1);
      const end = endOfHead(bytes, searched);
      const mayBeHead = 'HTTP/'.startsWith(bytes.toString('latin1', 0, 5).toUpperCase());
      if (!end && mayBeHead && bytes.length <= MAX_HEAD) {
        held = Buffer.from(bytes);
        return true;
      }
      const head = tidyHead(bytes.toString('latin1', 0, end));
      bytes = bytes.subarray(end);
      if (INTERIM.test(head)) continue;
      [answered, held] = [socket.bytesWritten, Buffer.alloc(0)];
      push(Buffer.from(head, 'latin1'));
      return push(bytes);
    }
  };
  return socket;
}
