// An NBD client that sends what a test says, written apart from the product's layouts.
import { once } from 'node:events';
import { connect } from 'node:net';
import { onTestFinished } from 'vitest';
import { pack } from './nbd.js';

const counted = (text) => pack([4, Buffer.byteLength(text)], Buffer.from(text));

export function option(number, ...fields) {
  const data = pack(...fields);
  return pack(Buffer.from('IHAVEOPT'), [4, number], [4, data.length], data);
}

export const go = (name = '') => option(7, counted(name), [2, 0]);

export const metaContexts = (number, name, ...queries) =>
  option(number, counted(name), [4, queries.length], ...queries.map(counted));

export const request = (command, cookie, offset, length, flags = 0) =>
  pack([4, 0x25609513], [2, flags], [2, command], [8, cookie], [8, offset], [4, length]);

/** Has exchanged greetings. It takes from the socket only what `read` asks for. */
export async function greeted(path) {
  const socket = connect(path).on('error', () => {});
  onTestFinished(() => void socket.destroy());
  const closed = new Promise((resolve) => socket.on('close', resolve));
  let [pieces, held, wanted, onChange] = [[], 0, 0, () => {}];
  void closed.then(() => onChange());
  socket.on('data', (bytes) => {
    pieces.push(bytes);
    if ((held += bytes.length) < wanted) return;
    socket.pause();
    onChange();
  });
  async function read(length) {
    for (wanted = length; held < length; await new Promise((resolve) => (onChange = resolve))) {
      if (socket.resume().destroyed) throw new Error('the server hung up');
    }
    const bytes = Buffer.concat(pieces);
    [pieces, held, wanted] = [[bytes.subarray(length)], held - length, 0];
    return bytes.subarray(0, length);
  }
  const send = (...fields) => socket.write(pack(...fields));
  /** Resolves to the type of the last reply. */
  async function ask(message) {
    for (send(message); ;) {
      const header = await read(20);
      await read(header.readUInt32BE(16));
      const type = header.readUInt32BE(12);
      if (type === 1 || type >= 2 ** 31) return type;
    }
  }
  /** A simple reply, which has `length` bytes of data unless it is an error. */
  async function reply(length = 0) {
    const header = await read(16);
    const error = header.readUInt32BE(4);
    return { error, cookie: header.readBigUInt64BE(8), data: await read(error ? 0 : length) };
  }
  await once(socket, 'connect');
  await read(18);
  send([4, 3]);
  return { socket, read, send, ask, reply, hungUp: () => read(Infinity).catch(() => {}) };
}

/** Ready for requests, with simple replies. */
export async function connected(path, name = '') {
  const client = await greeted(path);
  if ((await client.ask(go(name))) !== 1) throw new Error('the export was refused');
  return client;
}
