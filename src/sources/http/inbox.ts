// Node gives every read of a socket a new buffer. At full speed those outrun the garbage collector by
// tens of MiB, so each connection reads into one buffer of its own for as long as that is safe.
import type { OnReadOpts, Socket } from 'node:net';
import { KiB } from '../../base/units.js';

const INBOX_SIZE = 64 * KiB;
const LEAST_ROOM = 16 * KiB;

let lastCopied: Buffer | undefined;
let reusable: Uint8Array | undefined;

/** Tells that a chunk of a body has been dealt with, and that nothing keeps it. */
export function doneWith(chunk: Buffer): void {
  lastCopied = chunk;
}

export const onread: OnReadOpts = {
  callback(this: Socket, count, inbox) {
    lastCopied = undefined as Buffer | undefined;
    this.push(Buffer.from(inbox.buffer, inbox.byteOffset, count));
    // Has the parser take it now, and not on the next tick.
    this.emit('readable');
    // The parser keeps views of a head until that is complete. If the read ended in a body, none is left.
    const end = inbox.byteOffset + count;
    const spent = lastCopied?.buffer === inbox.buffer && lastCopied.byteOffset + lastCopied.length === end;
    if (spent || INBOX_SIZE - end >= LEAST_ROOM) reusable = Buffer.from(inbox.buffer, spent ? 0 : end);
    return true;
  },
  /** Node asks when a socket is made, and straight after each callback. */
  buffer() {
    const inbox = reusable ?? Buffer.allocUnsafeSlow(INBOX_SIZE);
    reusable = undefined;
    return inbox;
  },
};
