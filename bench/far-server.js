// Serves the current folder on loopback as if from far away: each request waits 20 ms, and then all answers share
// one link of the given Mbit/s, a slice of each in turn. Tells its parent the port, and on request the bytes sent.
import { fstatSync, openSync, readSync } from 'node:fs';
import { createServer } from 'node:http';
import { basename } from 'node:path';
import { DELAY_MS } from './tools.js';

const bytesPerMs = Number(process.argv[2]) * 125;
/** About half a millisecond of the link. */
const SLICE = Math.min(256 * 1024, Math.ceil(bytesPerMs / 2));
/** A timer may be this late without the link losing time by it. */
const CATCH_UP_MS = 2;

const files = new Map();
const transfers = [];
let [sent, busyUntil, timer] = [0, 0];

function fileNamed(name) {
  if (!files.has(name)) {
    const fd = openSync(name);
    files.set(name, { fd, size: fstatSync(fd).size });
  }
  return files.get(name);
}

/** A slice is written when the link has had the time to carry it. */
function carry() {
  timer = undefined;
  busyUntil = Math.max(busyUntil, performance.now() - CATCH_UP_MS);
  while (transfers.length > 0) {
    const [transfer] = transfers;
    const length = transfer.response.destroyed ? 0 : Math.min(SLICE, transfer.end - transfer.at);
    const arrival = busyUntil + length / bytesPerMs;
    if (arrival > performance.now() + 0.5) return void (timer = setTimeout(carry, 1));
    busyUntil = arrival;
    transfers.shift();
    if (length === 0) continue;
    const slice = Buffer.allocUnsafe(length);
    readSync(transfer.fd, slice, 0, length, transfer.at);
    transfer.at += length;
    // A single byte is how a client asks for the size.
    if (length > 1) sent += length;
    if (transfer.at === transfer.end) transfer.response.end(slice);
    else if (transfers.push(transfer)) transfer.response.write(slice);
  }
}

function answer({ method, headers, url }, response) {
  let file;
  try {
    file = fileNamed(basename(url));
  } catch {
    return response.writeHead(404).end();
  }
  const [range, first = 0, last = Infinity] = /^bytes=(\d+)-(\d+)$/.exec(headers.range ?? '') ?? [];
  const [at, end] = [Number(first), Math.min(file.size, Number(last) + 1)];
  response.writeHead(range ? 206 : 200, {
    'accept-ranges': 'bytes',
    etag: '"1"',
    'content-length': end - at,
    ...(range && { 'content-range': `bytes ${at}-${end - 1}/${file.size}` }),
  });
  if (method === 'HEAD') return response.end();
  if (transfers.push({ fd: file.fd, at, end, response }) > 1 || timer) return;
  busyUntil = Math.max(busyUntil, performance.now());
  carry();
}

const server = createServer((request, response) => setTimeout(answer, DELAY_MS, request, response));
server.listen(0, '127.0.0.1', () => process.send(server.address().port));
process.on('message', () => process.send(sent)).on('disconnect', () => process.exit());
