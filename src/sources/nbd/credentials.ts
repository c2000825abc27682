// The keys and certificates of NBD over TLS, in the files that QEMU, nbdkit and libnbd use. Both ends read them here.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { createSecureContext, type ConnectionOptions, type SecureContextOptions } from 'node:tls';
import { explain, misuse } from '../../base/error.js';
import { printable } from '../../base/text.js';
import type { RemoteOptions } from '../../options/remote.js';
import { linesOf, readSmallFile } from '../remote/small-file.js';

/** OpenSSL ties a key with no hash of its own to SHA-256. Those of TLS 1.2 have forward secrecy, as 1.3 always does. */
export const PSK_CIPHERS = [
  'TLS_AES_128_GCM_SHA256',
  'TLS_CHACHA20_POLY1305_SHA256',
  'ECDHE-PSK-CHACHA20-POLY1305',
  'ECDHE-PSK-AES128-CBC-SHA256',
].join(':');
/** In bytes. A shorter key could be guessed from a recorded handshake. */
const KEY_LENGTHS = { least: 16, most: 256 };

/** The keys of a file with lines of `USER:HEX`, by user, in its order. */
export async function readPresharedKeys(path: string): Promise<Map<string, Buffer>> {
  const keys = new Map<string, Buffer>();
  const { least, most } = KEY_LENGTHS;
  for (const [line, number] of linesOf(await readSmallFile(path))) {
    const [, user, hex = ''] = /^([^:]{1,128}):((?:[\da-f]{2})+)$/i.exec(line) ?? [];
    if (!user || hex.length < 2 * least || hex.length > 2 * most)
      throw misuse(
        `${printable(path)}:${number}: expected USER:KEY, with ${least} to ${most} bytes in hexadecimal`,
      );
    if (!keys.has(user)) keys.set(user, Buffer.from(hex, 'hex'));
  }
  if (keys.size === 0) throw misuse(`${printable(path)}: it holds no key`);
  return keys;
}

/** One end's certificate and key, and the one authority that it trusts, with its list of revoked certificates. */
export async function readCertificates(
  folder: string,
  end: 'server' | 'client',
): Promise<SecureContextOptions> {
  const read = (name: string): Promise<string> => readSmallFile(join(folder, name));
  const options = {
    ca: await read('ca-cert.pem'),
    cert: await read(`${end}-cert.pem`),
    key: await read(`${end}-key.pem`),
    crl: existsSync(join(folder, 'ca-crl.pem')) ? await read('ca-crl.pem') : undefined,
  };
  // Node passes over an empty value, and in place of an empty `ca` would trust every public authority.
  const blank = Object.values(options).some((text) => text !== undefined && !text.includes('-----BEGIN '));
  try {
    if (blank) throw new Error('one of its files is not in the PEM format');
    createSecureContext(options);
  } catch (error) {
    const { reason = explain(error).reason } = error as { reason?: string };
    throw misuse(`${printable(folder)}: its certificates cannot be used: ${reason}`);
  }
  return options;
}

/** The folder's authority, or the key, is then also all that can vouch for the server. */
export async function clientCredentials({
  nbdCertificates,
  nbdPsk,
  insecure,
}: RemoteOptions): Promise<ConnectionOptions> {
  if (nbdCertificates !== undefined)
    return { ...(await readCertificates(nbdCertificates, 'client')), rejectUnauthorized: !insecure };
  const [[identity, psk]] = [...(await readPresharedKeys(nbdPsk!))] as [[string, Buffer]];
  return {
    ciphers: PSK_CIPHERS,
    pskCallback: () => ({ identity, psk }),
    rejectUnauthorized: true,
    checkServerIdentity: (_, { raw }) =>
      raw && new Error('it shows a certificate, and does not know the key'),
  };
}
