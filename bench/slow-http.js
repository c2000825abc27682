// Serves one file on loopback, 20 ms late. Tells its parent the port, and on request the bytes sent.
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';

const DELAY_MS = 20;
const bytes = readFileSync(process.argv[2]);
let sent = 0;

function answer({ method, headers }, response) {
  const [range, first = 0, last = Infinity] = /^bytes=(\d+)-(\d+)$/.exec(headers.range ?? '') ?? [];
  const body = bytes.subarray(Number(first), Number(last) + 1);
  const placed = range && {
    'content-range': `bytes ${first}-${Number(first) + body.length - 1}/${bytes.length}`,
  };
  response.writeHead(range ? 206 : 200, {
    'accept-ranges': 'bytes',
    etag: '"1"',
    'content-length': body.length,
    ...placed,
  });
  if (method === 'HEAD') return response.end();
  // A single byte is how a client asks for the size.
  if (body.length > 1) sent += body.length;
  response.end(body);
}

const server = createServer((request, response) => setTimeout(answer, DELAY_MS, request, response));
server.listen(0, '127.0.0.1', () => process.send(server.address().port));
process.on('message', () => process.send(sent)).on('disconnect', () => process.exit());
