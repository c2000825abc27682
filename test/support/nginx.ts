import { readFileSync, writeFileSync } from 'node:fs';
import { run } from './run.js';
import { scratch } from './scratch.js';
import { freePort, startServer } from './server.js';

/** A private authority's certificate, and one that it signed for 127.0.0.1 and localhost. */
export async function certificates() {
  const at = scratch();
  const make = (name, ...more) =>
    run('openssl', [
      ...['req', '-x509', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:prime256v1', '-nodes', '-days', 2],
      ...['-subj', `/CN=${name}`, '-keyout', at(`${name}.key`), '-out', at(`${name}.pem`), ...more],
    ]);
  await make('ca');
  await make(
    'server',
    ...['-CA', at('ca.pem'), '-CAkey', at('ca.key'), '-addext', 'basicConstraints=CA:FALSE'],
    ...['-addext', 'subjectAltName=IP:127.0.0.1,DNS:localhost'],
  );
  return { caFile: at('ca.pem'), cert: at('server.pem'), key: at('server.key') };
}

/**
 * Serves the folder `root` on loopback until the test ends.
 * `auth` is `user:password`; `config` goes into the server block.
 */
export async function nginx(root, { tls = false, auth = '', config = '' } = {}) {
  const at = scratch();
  const port = await freePort();
  const { caFile, cert, key } = tls ? await certificates() : {};
  writeFileSync(at('users'), auth.replace(':', ':{PLAIN}'));
  writeFileSync(
    at('nginx.conf'),
    `daemon off;
    master_process off;
    pid ${at('pid')};
    events {}
    http {
      log_format brief '$request_method $status $body_bytes_sent $connection $request_uri';
      access_log ${at('access.log')} brief;
      ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${at()};`).join(' ')}
      sendfile on;
      server {
        listen 127.0.0.1:${port} ${tls ? `ssl; ssl_certificate ${cert}; ssl_certificate_key ${key}` : ''};
        root "${root}";
        ${auth && `auth_basic archive; auth_basic_user_file ${at('users')};`}
        ${config}
      }
    }`,
  );
  const start = () => startServer('nginx', ['-e', 'stderr', '-p', at(), '-c', at('nginx.conf')], port);
  let server = await start();
  const origin = `${tls ? 'https' : 'http'}://127.0.0.1:${port}`;
  return {
    origin,
    port,
    caFile,
    url: (name) => `${origin}/${name}`,
    stop: () => server.stop(),
    /** Starts it again, on the same port. */
    start: async () => void (server = await start()),
    /** The requests answered so far. */
    requests: () =>
      [...readFileSync(at('access.log'), 'utf8').matchAll(/^(\S+) (\d+) (\d+) (\d+) (.*)$/gm)].map(
        ([, method, status, bytes, connection, path]) => ({
          method,
          status: +status,
          bytes: +bytes,
          connection,
          path,
        }),
      ),
  };
}
