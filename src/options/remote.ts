import { misuse } from '../base/error.js';
import type { OptionTable, ValuesOf, ValueType } from './declare.js';
import { FILE, listOf, SECONDS, SECRET_FILE, SWITCH, TEXT } from './values.js';

const COUNT: ValueType<number> = {
  expected: 'a whole number, 1 or more',
  accepts: (value): value is number => Number.isSafeInteger(value) && Number(value) >= 1,
  parse(text) {
    if (/^0*[1-9]\d{0,8}$/.test(text.trim())) return Number(text);
    throw misuse('Expected a whole number, 1 or more.');
  },
};

/** How to reach a server. */
export const REMOTE_OPTIONS = {
  retryFor: {
    type: SECONDS,
    value: 'time',
    help: 'how long to retry a failing server: seconds, or as in 5m or 2h (default: 60)',
  },
  connections: { type: COUNT, value: 'n', help: 'the most requests to a server at once (default: 64)' },
  download: { type: SWITCH, help: 'if a server ignores ranges, fetch the whole file into --remote-cache' },
  caFile: {
    type: SECRET_FILE,
    value: 'file',
    help: 'trust only the certificate authorities in this PEM file',
  },
  insecure: { type: SWITCH, conflicts: 'caFile', help: 'accept any TLS certificate' },
  nbdCertificates: {
    type: FILE,
    value: 'folder',
    conflicts: 'nbdPsk',
    help: 'for nbds://; holds ca-cert.pem, client-cert.pem and client-key.pem',
  },
  nbdPsk: { type: SECRET_FILE, value: 'file', help: 'for nbds://, the first USER:KEY in this file' },
  authFile: { type: SECRET_FILE, value: 'file', help: 'HTTP credentials: USER:PASSWORD or Bearer TOKEN' },
  headerFile: { type: SECRET_FILE, value: 'file', help: 'extra HTTP headers, one "Name: value" a line' },
  authOrigin: {
    type: listOf(TEXT),
    value: 'origin',
    help: 'send the credentials and headers to this server; may be repeated (default: those of the URLs named)',
  },
  noSignRequest: { type: SWITCH, help: 'read a public S3 bucket without keys' },
} satisfies OptionTable;

export type RemoteOptions = ValuesOf<typeof REMOTE_OPTIONS>;
