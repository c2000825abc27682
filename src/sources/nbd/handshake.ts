// From the server's greeting to an export that is ready for requests.
import type { ConnectionOptions } from 'node:tls';
import { unsupported, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { alignDown, isPowerOfTwo, KiB, MiB, SECTOR } from '../../base/units.js';
import { TransientError } from '../remote/object.js';
import {
  BLOCK_SIZES,
  lengthPrefixed,
  EXPORT,
  EXPORT_FLAG,
  EXPORT_PADDING,
  GREETING,
  HANDSHAKE_FLAG,
  INFO,
  MAGIC,
  MAX_MINIMUM_BLOCK,
  MAX_STRING,
  OLDSTYLE_EXPORT,
  OPTION,
  OPTION_HEADER,
  OPTION_REPLY,
  readCounted,
  REFUSAL,
  REPLY,
  REPLY_ERROR,
  uint,
} from './layout.js';
import { protocolViolation, type Wire } from './wire.js';

const MAX_REPLY_LENGTH = 16 * KiB;
const MAX_REPLIES = 1024;
const MAX_NAMES_SHOWN = 20;
/** Every server takes 32 MiB unless it says otherwise. Smaller requests keep a connection responsive. */
const MAX_PAYLOAD = 4 * MiB;
/** A server may have to write the zeros, and must answer before that looks like a stall. */
const MAX_ZEROING = 64 * MiB;

export interface Wanted {
  exportName: string;
  /** Metadata contexts to ask for. */
  contexts: string[];
  /** Set to insist on TLS. */
  tls?: ConnectionOptions;
}

/** What was agreed. */
export interface Terms {
  size: number;
  flags: number;
  structured: boolean;
  /** The metadata contexts granted, by their number on this connection. */
  contexts: Map<number, string>;
  /** Requests start and end on multiples of this. */
  minimum: number;
  /** The most to read or write in one request. */
  maximum: number;
  /** The most to zero in one request. */
  maximumZeroing: number;
}

interface Answer {
  /** The replies before the final one. */
  replies: { type: number; data: Buffer }[];
  refusal?: { type: number; message: string };
}

function optionMessage(option: number, ...parts: Buffer[]): Buffer {
  const data = Buffer.concat(parts);
  const header = { magic: MAGIC.option, option, length: data.length };
  return Buffer.concat([OPTION_HEADER.write(Buffer.alloc(OPTION_HEADER.size), header), data]);
}

/** Ends the handshake politely, so that the server logs no fault. */
function abortHandshake(wire: Wire, error: VdmountError): VdmountError {
  wire.close(error, optionMessage(OPTION.abort));
  return error;
}

async function ask(wire: Wire, option: number, ...parts: Buffer[]): Promise<Answer> {
  wire.send(optionMessage(option, ...parts));
  const replies: Answer['replies'] = [];
  while (replies.length < MAX_REPLIES) {
    const { magic, type, length, ...header } = OPTION_REPLY.read(await wire.read(OPTION_REPLY.size));
    if (magic !== MAGIC.optionReply || header.option !== option)
      throw protocolViolation('a reply fits no option');
    if (length > MAX_REPLY_LENGTH) throw protocolViolation(`it answers an option with ${length} bytes`);
    const data = Buffer.from(await wire.read(length));
    if (type === REPLY.ack) return { replies };
    if (type === REFUSAL.shutdown) {
      throw abortHandshake(wire, new TransientError('ECONNRESET', 'the NBD server is shutting down'));
    }
    if (type === REFUSAL.tlsRequired) {
      throw abortHandshake(wire, new VdmountError('EACCES', 'the NBD server requires TLS: use nbds://'));
    }
    if (type >= REPLY_ERROR) return { replies, refusal: { type, message: printable(data.toString()) } };
    replies.push({ type, data });
  }
  if (option === OPTION.list) return { replies };
  throw protocolViolation('its replies to an option do not end');
}

async function refusedExport(
  wire: Wire,
  name: string,
  { type, message }: NonNullable<Answer['refusal']>,
): Promise<VdmountError> {
  const wanted = name ? `export "${printable(name)}"` : 'default export';
  const said = message && ` (${message})`;
  if (type !== REFUSAL.unknownExport) {
    const code = type === REFUSAL.policy ? 'EACCES' : 'EIO';
    return new VdmountError(code, `the NBD server refuses its ${wanted}${said}`);
  }
  const { replies } = await ask(wire, OPTION.list).catch((): Answer => ({ replies: [] }));
  const names = replies
    .filter((reply) => reply.type === REPLY.server)
    .map(({ data }) => `"${printable(readCounted(data))}"`);
  if (names.length > MAX_NAMES_SHOWN) names.splice(MAX_NAMES_SHOWN, Infinity, 'and more');
  const offer = names.length > 0 ? `; it offers ${names.join(', ')}` : said;
  return new VdmountError('ENOENT', `the NBD server has no ${wanted}${offer}`);
}

function blockSizes(bytes: Buffer, size: number): Partial<Terms> {
  const { minimum, maximum } = BLOCK_SIZES.read(bytes);
  if (
    !isPowerOfTwo(minimum) ||
    minimum > MAX_MINIMUM_BLOCK ||
    maximum < Math.max(minimum, Math.min(size, SECTOR))
  ) {
    throw protocolViolation(`it asks for blocks of ${minimum} to ${maximum} bytes`);
  }
  const upTo = (ours: number): number => alignDown(Math.min(maximum, ours), minimum);
  return { minimum, maximum: upTo(MAX_PAYLOAD), maximumZeroing: upTo(MAX_ZEROING) };
}

/** Fills in `terms`. False if the server is too old to know the option. */
async function negotiateGo(wire: Wire, name: string, terms: Terms): Promise<boolean> {
  const { replies, refusal } = await ask(
    wire,
    OPTION.go,
    lengthPrefixed(name),
    uint(1, 2),
    uint(INFO.blockSize, 2),
  );
  if (refusal?.type === REFUSAL.unsupported) return false;
  if (refusal) throw abortHandshake(wire, await refusedExport(wire, name, refusal));
  let limits: Buffer | undefined;
  for (const { type, data } of replies) {
    if (type !== REPLY.info || data.length < 2)
      throw protocolViolation('its description of the export is malformed');
    const info = data.readUInt16BE(0);
    if (info === INFO.export) Object.assign(terms, EXPORT.read(data, 2));
    if (info === INFO.blockSize) limits = data.subarray(2);
  }
  if (terms.size < 0) throw protocolViolation('it does not tell the size of the export');
  if (limits) Object.assign(terms, blockSizes(limits, terms.size));
  return true;
}

async function chooseContexts(wire: Wire, { exportName, contexts }: Wanted, terms: Terms): Promise<void> {
  const queries = [uint(contexts.length, 4), ...contexts.map(lengthPrefixed)];
  const { replies, refusal } = await ask(wire, OPTION.setContext, lengthPrefixed(exportName), ...queries);
  for (const { type, data } of refusal ? [] : replies) {
    if (type !== REPLY.context || data.length < 4) throw protocolViolation('a metadata context is malformed');
    const name = data.toString('utf8', 4);
    // What a context says is acted on, and QEMU's depth would turn data into holes.
    if (!contexts.includes(name))
      throw protocolViolation('it grants a metadata context that was not asked for');
    terms.contexts.set(data.readUInt32BE(0), name);
  }
}

async function newstyle(wire: Wire, wanted: Wanted, terms: Terms): Promise<void> {
  const { exportName, tls } = wanted;
  const known = HANDSHAKE_FLAG.fixedNewstyle | HANDSHAKE_FLAG.noZeroes;
  const flags = (await wire.read(2)).readUInt16BE(0) & known;
  const fixed = flags & HANDSHAKE_FLAG.fixedNewstyle;
  wire.send(uint(flags, 4));
  if (tls) {
    if (!fixed || (await ask(wire, OPTION.startTls)).refusal) {
      throw abortHandshake(wire, unsupported('the NBD server does not offer TLS'));
    }
    await wire.startTls(tls);
  }
  if (fixed) {
    terms.structured = !(await ask(wire, OPTION.structured)).refusal;
    if (terms.structured && wanted.contexts.length > 0) await chooseContexts(wire, wanted, terms);
    if (await negotiateGo(wire, exportName, terms)) return;
  }
  wire.send(optionMessage(OPTION.exportName, Buffer.from(exportName)));
  const padding = flags & HANDSHAKE_FLAG.noZeroes ? 0 : EXPORT_PADDING;
  const reply = await wire.read(EXPORT.size + padding).catch((error: VdmountError) => {
    // Hanging up is the only way that such a server has to refuse.
    throw new TransientError('EIO', `${error.reason}; it may have no export "${printable(exportName)}"`);
  });
  Object.assign(terms, EXPORT.read(reply));
}

export async function handshake(wire: Wire, wanted: Wanted): Promise<Terms> {
  if (Buffer.byteLength(wanted.exportName) > MAX_STRING || wanted.exportName.includes('\0')) {
    throw new VdmountError('EINVAL', `an NBD export name has at most ${MAX_STRING} bytes, and no NUL`);
  }
  const terms: Terms = {
    size: -1,
    flags: 0,
    structured: false,
    contexts: new Map(),
    minimum: 1,
    maximum: MAX_PAYLOAD,
    maximumZeroing: MAX_ZEROING,
  };
  const { magic, style } = GREETING.read(await wire.read(GREETING.size));
  if (magic !== MAGIC.greeting || (style !== MAGIC.option && style !== MAGIC.oldstyle)) {
    throw new VdmountError('EPROTO', 'the server does not speak NBD');
  }
  if (style === MAGIC.option) {
    await newstyle(wire, wanted, terms);
  } else if (wanted.tls || wanted.exportName) {
    throw unsupported('the NBD server has the oldstyle handshake, which knows neither TLS nor export names');
  } else {
    Object.assign(terms, OLDSTYLE_EXPORT.read(await wire.read(OLDSTYLE_EXPORT.size + EXPORT_PADDING)));
  }
  if (!(terms.flags & EXPORT_FLAG.hasFlags)) terms.flags = 0;
  return terms;
}
