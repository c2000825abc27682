import { misuse } from '../base/error.js';
import type { OptionTable, ValuesOf, ValueType } from './declare.js';
import { FILE, SECRET_FILE, SWITCH } from './values.js';

const MAX_PORT = 65_535;

/** An IPv6 address loses its brackets. */
export function addressFrom(text: string): { host: string; port: number } | undefined {
  const [, name, bracketed, port] =
    /^(?:([\w.-]+)|\[([\da-f:.]+(?:%[\w.-]+)?)\]):(\d{1,5})$/i.exec(text) ?? [];
  const host = (name ?? bracketed)?.toLowerCase();
  if (host === undefined || Number(port) > MAX_PORT) return undefined;
  return { host: host === 'localhost' ? '127.0.0.1' : host, port: Number(port) };
}

export function addressText({ host, port }: { host: string; port: number }): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

const ADDRESS: ValueType<string> = {
  expected: 'a host and a port, such as "127.0.0.1:10809"',
  accepts: (value): value is string => typeof value === 'string' && addressFrom(value) !== undefined,
  parse(text) {
    if (addressFrom(text)) return text;
    throw misuse('Expected HOST:PORT, such as 127.0.0.1:10809, 0.0.0.0:10809 or [::1]:10809.');
  },
};

/** Where an NBD server listens, and whom it lets in. */
export const SERVER_OPTIONS = {
  socket: {
    type: FILE,
    value: 'path',
    conflicts: 'listen',
    help: 'listen on this unix socket, which only you can use',
  },
  listen: { type: ADDRESS, value: 'host:port', help: 'listen on TCP; port 0 picks a free one' },
  tlsCertificates: {
    type: FILE,
    value: 'folder',
    conflicts: 'tlsPsk',
    help: 'require TLS and a client certificate; holds ca-cert.pem, server-cert.pem and server-key.pem',
  },
  tlsPsk: {
    type: SECRET_FILE,
    value: 'file',
    help: 'require TLS and one of these keys, as psktool writes them',
  },
  insecure: { type: SWITCH, help: 'let anybody who can reach the address in, without TLS' },
} satisfies OptionTable;

/** The options of a mount that a server refuses, with the reasons. */
export const NOT_OVER_NBD: Record<string, string> = {
  out: 'an export is always the raw disk',
  uuid: 'an export has no UUID',
  geometry: 'an export has no geometry, so give that to the hypervisor',
  transport: 'a server does not use FUSE',
  mountOptions: 'a server does not use FUSE',
};

export type ServerOptions = ValuesOf<typeof SERVER_OPTIONS>;
