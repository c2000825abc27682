// Node gives every read of a socket a new buffer. At full speed those outrun the garbage collector by tens of MiB,
// so all connections read into one. Nothing keeps a view of it: heads are copied as they are tidied, and bodies by
// whoever takes them.
import type { OnReadOpts, Socket } from 'node:net';
import { KiB } from '../../base/units.js';
import { allocate } from '../../disk/buffers.js';

const inbox = allocate(256 * KiB);

export const onread: OnReadOpts = {
  buffer: inbox,
  callback(this: Socket, count) {
    this.push(inbox.subarray(0, count));
    // Has the parser take it now, and not on the next tick.
    this.emit('readable');
    if (this.readableLength === 0) return true;
    // The parser has paused. The connection rests until that reads again.
    this.unshift(Buffer.from(this.read() as Buffer));
    return false;
  },
};
