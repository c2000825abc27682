import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onTestFinished } from 'vitest';
import { parseLocation } from '../../src/sources/location.js';
import { connectNbd } from '../../src/sources/nbd/index.js';
import { Session } from '../../src/open/session.js';
import { freePort, startServer } from './server.js';

/** nbdkit on a loopback port: `nbdkit(['file', path])`. */
export async function nbdkit(args, port?) {
  port ??= await freePort();
  const options = ['-f', '--exit-with-parent', '-i', '127.0.0.1', '-p', port];
  const server = await startServer('nbdkit', [...options, ...args], port);
  return { ...server, port, url: `nbd://127.0.0.1:${port}` };
}

/** qemu-nbd on a unix socket: `qemuNbd(socket, ['-r', '-f', 'raw', path])`. */
export async function qemuNbd(socket, args) {
  const server = await startServer('qemu-nbd', ['--persistent', '--shared=8', '-k', socket, ...args], socket);
  // It listens before it has opened the image, and greets only after.
  const client = connect(socket);
  await once(client, 'data').finally(() => client.destroy());
  return server;
}

/** The NBD client alone, without the retries and caches above it. It closes with the test. */
export async function nbdObject(url, { stallMs = undefined, ...options } = {}) {
  const object = await connectNbd(parseLocation(url), new Session(options), stallMs);
  onTestFinished(() => object.close());
  const never = () => new AbortController().signal;
  return {
    ...object,
    read: (into, offset, signal = never()) => object.fetch(into, offset, signal),
    async *extents(offset, length) {
      for (const end = offset + length; offset < end;) {
        const unknown = [{ offset, length: end - offset, kind: 'data' }];
        for (const extent of (await object.status?.(offset, end - offset, never())) ?? unknown) {
          yield extent;
          offset += extent.length;
        }
      }
    },
  };
}

/** Big-endian fields, each `[width, value]` or a buffer. */
export function pack(...fields) {
  const number = ([width, value]) => Buffer.from(value.toString(16).padStart(width * 2, '0'), 'hex');
  return Buffer.concat(fields.map((field) => (Buffer.isBuffer(field) ? field : number(field))));
}

export const simpleReply = ({ cookie }, error = 0) => pack([4, 0x67446698], [4, error], cookie);

export function chunk({ cookie }, type, done, ...fields) {
  const payload = pack(...fields);
  return pack([4, 0x668e33ef], [2, +done], [2, type], cookie, [4, payload.length], payload);
}

export function optionReply(option, type, ...fields) {
  const data = pack(...fields);
  return pack([8, 0x3e889045565a9], [4, option], [4, type], [4, data.length], data);
}

/**
 * A server that does as the test says, written apart from the product's layouts. `onRequest` and
 * `onOption` return what to send; where `onOption` returns nothing, the option is answered properly.
 * `limits` are the minimum, preferred and maximum block sizes.
 */
export async function scriptedServer({ size, onRequest, onOption, greeting, flags = 1 | 4, limits }) {
  const sockets = new Set();
  const ack = (option) => optionReply(option, 1);
  const blockSizes = limits ? [optionReply(7, 3, [2, 3], ...limits.map((limit) => [4, limit]))] : [];
  const proper = {
    1: pack([8, size], [2, 1]),
    7: pack(...blockSizes, optionReply(7, 3, [2, 0], [8, size], [2, flags]), ack(7)),
    8: ack(8),
    10: pack(optionReply(10, 4, [4, 9], Buffer.from('base:allocation')), ack(10)),
  };
  async function serve(socket) {
    const take = async (length) => {
      for (let bytes; length > 0; await once(socket, 'readable')) {
        if ((bytes = socket.read(length))) return bytes;
      }
      return Buffer.alloc(0);
    };
    socket.write(greeting ?? pack(Buffer.from('NBDMAGICIHAVEOPT'), [2, 3]));
    await take(4);
    for (let ready = false; !ready;) {
      const header = await take(16);
      const option = header.readUInt32BE(8);
      await take(header.readUInt32BE(12));
      const scripted = onOption?.(option);
      socket.write(scripted ?? proper[option] ?? optionReply(option, 2 ** 31 + 1));
      ready = option === 1 || (option === 7 && !scripted);
    }
    for (;;) {
      const header = await take(28);
      const [command, length] = [header.readUInt16BE(6), header.readUInt32BE(24)];
      const request = { command, length, cookie: header.subarray(8, 16), offset: header.readUIntBE(18, 6) };
      if (command === 2) return socket.end();
      if (command === 1) await take(length);
      const answer = onRequest(request, socket);
      if (answer) socket.write(answer);
    }
  }
  const server = createServer({ noDelay: true }, (socket) => {
    sockets.add(socket.on('error', () => {}));
    serve(socket).catch(() => socket.destroy());
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return { url: `nbd://127.0.0.1:${server.address().port}`, connections: () => sockets.size };
}
