// Which certificate authorities a TLS connection trusts.
import { existsSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { ConnectionOptions } from 'node:tls';
import { VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { MiB } from '../../base/units.js';
import type { RemoteOptions } from '../../options/remote.js';
import { readSmallFile } from './small-file.js';

/** Where distributions keep the system's authorities in one file. */
const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];
const SYSTEM_FOLDER = '/etc/ssl/certs';
/** In a folder, OpenSSL trusts only the files that `openssl rehash` has named. */
const HASHED_NAME = /^[0-9a-f]{8}\.\d+$/;
const CERTIFICATE = /-----BEGIN (TRUSTED )?CERTIFICATE-----[^-]+-----END (TRUSTED )?CERTIFICATE-----/g;
const MAX_BUNDLE = 8 * MiB;

export type Trust = Pick<ConnectionOptions, 'secureContext' | 'rejectUnauthorized'>;

async function certificatesIn(path: string): Promise<string[]> {
  return (await readSmallFile(path, MAX_BUNDLE)).match(CERTIFICATE) ?? [];
}

async function systemFiles(): Promise<string[]> {
  const { SSL_CERT_FILE, SSL_CERT_DIR, CURL_CA_BUNDLE, NODE_EXTRA_CA_CERTS } = process.env;
  const files = [SSL_CERT_FILE || SYSTEM_BUNDLES.find(existsSync), CURL_CA_BUNDLE, NODE_EXTRA_CA_CERTS];
  for (const folder of (SSL_CERT_DIR || SYSTEM_FOLDER).split(':')) {
    const names = await readdir(folder).catch(() => []);
    files.push(...names.filter((name) => HASHED_NAME.test(name)).map((name) => join(folder, name)));
  }
  return [...new Set(files)].filter((path): path is string => !!path);
}

/** Node's authorities and the system's. As in OpenSSL, a file of the system that cannot be read adds nothing. */
async function usualAuthorities(builtIn: readonly string[], extraFile?: string): Promise<string[]> {
  const files = await Promise.all((await systemFiles()).map((path) => certificatesIn(path).catch(() => [])));
  if (extraFile !== undefined) files.push(await namedAuthorities(extraFile));
  // Most appear two or three times, and parsing them is what takes the time.
  return [...new Map([...builtIn, ...files.flat()].map((pem) => [pem.replace(/\s/g, ''), pem])).values()];
}

async function namedAuthorities(path: string): Promise<string[]> {
  const certificates = await certificatesIn(path);
  if (certificates.length > 0) return certificates;
  throw new VdmountError('EINVAL', 'it holds no PEM certificate', { image: printable(path) });
}

/** `extraFile` adds to the usual authorities. --ca-file replaces both. */
export async function trustOf({ caFile, insecure }: RemoteOptions, extraFile?: string): Promise<Trust> {
  if (insecure) return { rejectUnauthorized: false };
  const { createSecureContext, rootCertificates } = await import('node:tls');
  const ca = await (caFile === undefined
    ? usualAuthorities(rootCertificates, extraFile)
    : namedAuthorities(caFile));
  // As for curl, a trusted certificate need not be a root.
  return {
    secureContext: createSecureContext({ ca, allowPartialTrustChain: true }),
    rejectUnauthorized: true,
  };
}
