// The archive's side: serves ARCHIVE/export over HTTP and NBD.
import { existsSync, readdirSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { script, untilInterrupted } from '../support/script.js';
import { serveHttp, serveNbd } from '../support/servers.js';
import { makeSample } from './sample.js';

await script(async () => {
  const { values, positionals } = parseArgs({
    options: { http: { type: 'string', default: '8080' }, nbd: { type: 'string', default: '10809' } },
    allowPositionals: true,
  });
  if (positionals.length !== 1) throw new Error('usage: serve.js [--http PORT] [--nbd PORT] ARCHIVE');
  const archive = resolve(positionals[0]);
  if (!existsSync(archive) || readdirSync(archive).length === 0) await makeSample(archive);

  const published = join(archive, 'export');
  console.log(`${published} holds ${readdirSync(published).join(', ')}`);
  const http = await serveHttp(published, Number(values.http));
  const nbd = await serveNbd(published, Number(values.nbd));
  console.log(`Serving it as ${http} and ${nbd} until Ctrl-C`);
  await untilInterrupted();
});
