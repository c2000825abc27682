// The server's side of the fixed newstyle handshake: from the greeting to an export that is ready for requests.
import { KiB } from '../../../base/units.js';
import {
  BITMAP_CONTEXT,
  BLOCK_SIZES,
  EXPORT,
  EXPORT_FLAG,
  EXPORT_PADDING,
  GREETING,
  HANDSHAKE_FLAG,
  INFO,
  lengthPrefixed,
  MAGIC,
  MAX_STRING,
  OPTION,
  OPTION_HEADER,
  OPTION_REPLY,
  REFUSAL,
  REPLY,
  uint,
} from '../layout.js';
import { clientFault, type Channel, type StartTls } from './channel.js';
import { MAX_PAYLOAD, type Export, type MetaContext } from './export.js';

const MAX_OPTION = 64 * KiB;
const MAX_CONTEXTS = 16;
const BLOCKS = { minimum: 1, preferred: 4 * KiB, maximum: MAX_PAYLOAD };
const OUR_FLAGS = HANDSHAKE_FLAG.fixedNewstyle | HANDSHAKE_FLAG.noZeroes;
/** In a list of contexts, these stand for all that start with them. */
const WILDCARDS = ['base:', 'qemu:', BITMAP_CONTEXT];

/** What was agreed. */
export interface Agreement {
  export: Export;
  structured: boolean;
  /** Each one's number on this connection is its index. */
  contexts: MetaContext[];
}

/** An option that is turned down, after which the client may send another. */
class Refusal extends Error {
  constructor(
    readonly type: number,
    message: string,
  ) {
    super(message);
  }
}

/** Takes an option's data apart, from first to last. */
class Fields {
  #at = 0;

  constructor(private readonly data: Buffer) {}

  uint(width: 2 | 4): number {
    return this.#take(width).readUIntBE(0, width);
  }

  string(): string {
    const bytes = this.#take(this.uint(4));
    if (bytes.length > MAX_STRING) throw new Refusal(REFUSAL.tooBig, 'a name is too long');
    return bytes.toString();
  }

  /** Reads a count, and then the items that end the option. */
  lastList<T>(countWidth: 2 | 4, item: () => T): T[] {
    const items: T[] = [];
    for (let left = this.uint(countWidth); left > 0; left--) items.push(item());
    this.end();
    return items;
  }

  end(): void {
    if (this.#at < this.data.length) throw new Refusal(REFUSAL.invalid, 'the option is too long');
  }

  #take(length: number): Buffer {
    if (this.#at + length > this.data.length) throw new Refusal(REFUSAL.invalid, 'the option is cut short');
    return this.data.subarray(this.#at, (this.#at += length));
  }
}

function optionReply(option: number, type: number, ...parts: Buffer[]): Buffer {
  const data = Buffer.concat(parts);
  const header = { magic: MAGIC.optionReply, option, type, length: data.length };
  return Buffer.concat([OPTION_REPLY.write(Buffer.alloc(OPTION_REPLY.size), header), data]);
}

/** All connections share one disk, so a flush on any of them covers the writes of all. */
function sizeAndFlags({ disk, writable }: Export, structured: boolean): Buffer {
  const { hasFlags, multiConnection, cache, dontFragment, readOnly } = EXPORT_FLAG;
  const { flush, forceUnitAccess, trim, writeZeroes, fastZero } = EXPORT_FLAG;
  const access = writable ? flush | forceUnitAccess | trim | writeZeroes | fastZero : readOnly;
  const flags = hasFlags | multiConnection | cache | access | (structured ? dontFragment : 0);
  return EXPORT.write(Buffer.alloc(EXPORT.size), { size: disk.size, flags });
}

class Handshake {
  #option = 0;
  #structured = false;
  #chosen?: { of: Export; contexts: MetaContext[] };

  constructor(
    private readonly channel: Channel,
    private readonly exports: Export[],
  ) {}

  async run(startTls?: StartTls): Promise<Agreement | undefined> {
    const { channel } = this;
    const greeting = { magic: MAGIC.greeting, style: MAGIC.option };
    await channel.write(
      Buffer.concat([GREETING.write(Buffer.alloc(GREETING.size), greeting), uint(OUR_FLAGS, 2)]),
    );
    const flags = (await channel.read(4)).readUInt32BE();
    if (flags & ~OUR_FLAGS) throw clientFault('it does not speak NBD');
    if (startTls && !(await this.#insistOnTls(startTls))) return undefined;
    for (let data; (data = await this.#nextOption());) {
      if (this.#option === OPTION.exportName) return this.#goByName(data.toString(), flags);
      const agreement = await this.#answer(new Fields(data), startTls !== undefined).catch(
        (error: unknown) => {
          if (error instanceof Refusal) return this.#reply(error.type, Buffer.from(error.message));
          throw error;
        },
      );
      if (agreement) return agreement;
    }
    return undefined;
  }

  /** Its data, or nothing if the client gives up. */
  async #nextOption(): Promise<Buffer | undefined> {
    const { magic, option, length } = OPTION_HEADER.read(await this.channel.read(OPTION_HEADER.size));
    if (magic !== MAGIC.option) throw clientFault('it does not speak NBD');
    if (length > MAX_OPTION) throw clientFault(`it sent an option of ${length} bytes`);
    this.#option = option;
    const data = await this.channel.read(length);
    if (option !== OPTION.abort) return data;
    await this.#reply(REPLY.ack);
    return undefined;
  }

  /** Waits until the kernel has taken the reply, so that a client which does not read makes nothing pile up. */
  #reply(type: number, ...parts: Buffer[]): Promise<void> {
    return this.channel.write(optionReply(this.#option, type, ...parts));
  }

  /** Tells nothing until the stream is encrypted. False if the client gives up. */
  async #insistOnTls(startTls: StartTls): Promise<boolean> {
    for (let data; (data = await this.#nextOption());) {
      if (this.#option === OPTION.exportName) throw clientFault('it asked for an export without TLS');
      if (this.#option !== OPTION.startTls) await this.#reply(REFUSAL.tlsRequired);
      else if (data.length > 0) await this.#reply(REFUSAL.invalid);
      else {
        await this.channel.startTls(optionReply(OPTION.startTls, REPLY.ack), startTls);
        return true;
      }
    }
    return false;
  }

  async #answer(fields: Fields, isEncrypted: boolean): Promise<Agreement | void> {
    switch (this.#option) {
      case OPTION.go:
      case OPTION.info: {
        const described = await this.#describe(fields);
        await this.#reply(REPLY.ack);
        return this.#option === OPTION.go ? this.#agreeOn(described) : undefined;
      }
      case OPTION.list:
        fields.end();
        for (const { name } of this.exports) await this.#reply(REPLY.server, lengthPrefixed(name));
        break;
      case OPTION.structured:
        fields.end();
        this.#structured = true;
        break;
      case OPTION.listContexts:
      case OPTION.setContext:
        await this.#offerContexts(fields);
        break;
      case OPTION.startTls:
        if (isEncrypted) throw new Refusal(REFUSAL.invalid, 'TLS has begun already');
        throw new Refusal(REFUSAL.policy, 'this server was started without TLS');
      default:
        throw new Refusal(REFUSAL.unsupported, '');
    }
    await this.#reply(REPLY.ack);
  }

  #exportNamed(name: string): Export {
    const found = name === '' ? this.exports[0] : this.exports.find((each) => each.name === name);
    if (!found) throw new Refusal(REFUSAL.unknownExport, 'no export has this name');
    return found;
  }

  #agreeOn(chosen: Export): Agreement {
    const contexts = this.#chosen?.of === chosen ? this.#chosen.contexts : [];
    return { export: chosen, structured: this.#structured, contexts };
  }

  /** The old way to choose an export, which has no means to refuse but to hang up. */
  async #goByName(name: string, clientFlags: number): Promise<Agreement> {
    const chosen = this.#exportNamed(name);
    const padding = Buffer.alloc(clientFlags & HANDSHAKE_FLAG.noZeroes ? 0 : EXPORT_PADDING);
    await this.channel.write(Buffer.concat([sizeAndFlags(chosen, this.#structured), padding]));
    return this.#agreeOn(chosen);
  }

  async #describe(fields: Fields): Promise<Export> {
    const name = fields.string();
    const asked = fields.lastList(2, () => fields.uint(2));
    const described = this.#exportNamed(name);
    const tell = (what: number, data: Buffer): Promise<void> => this.#reply(REPLY.info, uint(what, 2), data);
    await tell(INFO.export, sizeAndFlags(described, this.#structured));
    await tell(INFO.blockSize, BLOCK_SIZES.write(Buffer.alloc(BLOCK_SIZES.size), BLOCKS));
    if (asked.includes(INFO.name)) await tell(INFO.name, Buffer.from(described.name));
    return described;
  }

  async #offerContexts(fields: Fields): Promise<void> {
    const choosing = this.#option === OPTION.setContext;
    if (choosing) this.#chosen = undefined;
    if (choosing && !this.#structured)
      throw new Refusal(REFUSAL.invalid, 'agree on structured replies first');
    const exportName = fields.string();
    const queries = new Set(fields.lastList(4, () => fields.string()));
    const of = this.#exportNamed(exportName);
    const isListed = (name: string): boolean =>
      queries.size === 0 || WILDCARDS.some((start) => queries.has(start) && name.startsWith(start));
    const found = [...((await of.contexts?.()) ?? [])].filter(
      ([name]) => queries.has(name) || (!choosing && isListed(name)),
    );
    if (choosing && found.length > MAX_CONTEXTS)
      throw new Refusal(REFUSAL.tooBig, `choose at most ${MAX_CONTEXTS} contexts`);
    for (const [index, [name]] of found.entries())
      await this.#reply(REPLY.context, uint(choosing ? index : 0, 4), Buffer.from(name));
    if (choosing) this.#chosen = { of, contexts: found.map(([, context]) => context) };
  }
}

/** The first export is also the default one. Resolves to nothing if the client gives up in good order. */
export function negotiate(
  channel: Channel,
  exports: Export[],
  startTls?: StartTls,
): Promise<Agreement | undefined> {
  return new Handshake(channel, exports).run(startTls);
}
