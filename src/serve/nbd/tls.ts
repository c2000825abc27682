// The server's end of TLS. A client gets through only with a certificate of our authority, or with one of our keys.
import { createServer, type TlsOptions } from 'node:tls';
import { VdmountError } from '../../base/error.js';
import type { ServerOptions } from '../../options/server.js';
import { PSK_CIPHERS, readCertificates, readPresharedKeys } from '../../sources/nbd/credentials.js';
import type { StartTls } from '../../sources/nbd/server/channel.js';

async function settingsOf({ tlsCertificates, tlsPsk }: ServerOptions): Promise<TlsOptions> {
  if (tlsCertificates !== undefined)
    return {
      ...(await readCertificates(tlsCertificates, 'server')),
      requestCert: true,
      rejectUnauthorized: true,
    };
  const keys = await readPresharedKeys(tlsPsk!);
  return { ciphers: PSK_CIPHERS, pskCallback: (_, user) => keys.get(user) ?? null };
}

export async function loadTls(options: ServerOptions): Promise<StartTls> {
  const settings = await settingsOf(options);
  // Only a tls.Server rejects a client, and one for each connection tells whose stream has become secure.
  return (plain) =>
    new Promise((resolve, reject) => {
      const fail = (reason: string): void => reject(new VdmountError('EACCES', `TLS failed: ${reason}`));
      if (plain.destroyed) return fail('the client has gone');
      createServer(settings, resolve)
        .on('tlsClientError', (error: Error & { reason?: string }, secure) =>
          fail(String(secure.authorizationError ?? error.reason ?? error.message)),
        )
        .emit('connection', plain);
    });
}
