// Serves our disks to QEMU over NBD, read-only. So QEMU reads any source, and opens none itself.
import { once } from 'node:events';
import { createServer, type Socket } from 'node:net';
import { borrow, giveBack } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { MiB, SECTOR } from '../../base/units.js';
import {
  BLOCK_SIZES,
  COMMAND,
  ERROR,
  EXPORT,
  EXPORT_FLAG,
  GREETING,
  HANDSHAKE_FLAG,
  INFO,
  MAGIC,
  MAX_STRING,
  OPTION,
  OPTION_HEADER,
  OPTION_REPLY,
  readCounted,
  REFUSAL,
  REPLY,
  REQUEST,
  SIMPLE_REPLY,
  uint,
} from '../nbd/layout.js';
import { Wire } from '../nbd/wire.js';

const MAX_READ = MiB;

export interface Feed {
  /** Why a read has failed since the last call, if one has. QEMU passes on only that it did. */
  takeFault(): unknown;
  /** Resolves once no disk is in use. */
  close(): Promise<void>;
}

async function negotiate(wire: Wire, disks: Record<string, Disk>): Promise<Disk | undefined> {
  wire.send(GREETING.write(Buffer.alloc(GREETING.size), { magic: MAGIC.greeting, style: MAGIC.option }));
  wire.send(uint(HANDSHAKE_FLAG.fixedNewstyle, 2));
  await wire.read(4);
  for (;;) {
    const { magic, option, length } = OPTION_HEADER.read(await wire.read(OPTION_HEADER.size));
    if (magic !== MAGIC.option || option === OPTION.abort || length > MAX_STRING) return undefined;
    const name = readCounted(await wire.read(length));
    const reply = (type: number, ...parts: Buffer[]): void => {
      const data = Buffer.concat(parts);
      const header = { magic: MAGIC.optionReply, option, type, length: data.length };
      wire.send(Buffer.concat([OPTION_REPLY.write(Buffer.alloc(OPTION_REPLY.size), header), data]));
    };
    if (option !== OPTION.go) {
      reply(REFUSAL.unsupported);
      continue;
    }
    if (!Object.hasOwn(disks, name)) return undefined;
    const about = { size: disks[name]!.size, flags: EXPORT_FLAG.hasFlags | EXPORT_FLAG.readOnly };
    const sizes = { minimum: 1, preferred: SECTOR, maximum: MAX_READ };
    reply(REPLY.info, uint(INFO.export, 2), EXPORT.write(Buffer.alloc(EXPORT.size), about));
    reply(REPLY.info, uint(INFO.blockSize, 2), BLOCK_SIZES.write(Buffer.alloc(BLOCK_SIZES.size), sizes));
    reply(REPLY.ack);
    return disks[name];
  }
}

/** Each disk is the export of its name. `path` must lie in a folder that only we can enter. */
export async function startFeed(path: string, disks: Record<string, Disk>): Promise<Feed> {
  const sockets = new Set<Socket>();
  const reads = new Set<Promise<void>>();
  let fault: unknown;

  async function answer(wire: Wire, disk: Disk, request: ReturnType<typeof REQUEST.read>): Promise<void> {
    const { cookie, offset, length } = request;
    const data = borrow(length);
    let error = 0;
    try {
      await disk.read(data, offset);
    } catch (thrown) {
      [fault, error] = [thrown, ERROR.EIO];
    }
    const header = { magic: MAGIC.simpleReply, error, cookie };
    wire.send(SIMPLE_REPLY.write(Buffer.allocUnsafe(SIMPLE_REPLY.size), header));
    if (error) giveBack(data);
    else wire.send(data, () => giveBack(data));
  }

  async function serve(wire: Wire): Promise<void> {
    const disk = await negotiate(wire, disks);
    if (!disk) return;
    for (;;) {
      const request = REQUEST.read(await wire.read(REQUEST.size));
      const { magic, command, offset, length } = request;
      if (magic !== MAGIC.request || command !== COMMAND.read) return;
      if (length > MAX_READ || offset + length > disk.size) return;
      const reading: Promise<void> = answer(wire, disk, request).finally(() => reads.delete(reading));
      reads.add(reading);
    }
  }

  const server = createServer((socket) => {
    sockets.add(socket);
    const hangUp = (): void => void socket.destroy();
    serve(new Wire(socket)).then(hangUp, hangUp);
  });
  await once(server.listen(path), 'listening');
  return {
    takeFault() {
      const taken = fault;
      fault = undefined;
      return taken;
    },
    async close() {
      server.close();
      for (const socket of sockets) socket.destroy();
      await Promise.all(reads);
    },
  };
}
