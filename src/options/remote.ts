import type { OptionTable, ValuesOf } from './declare.js';
import { listOf, SECONDS, SECRET_FILE, SWITCH, TEXT } from './values.js';

/** How to reach a server. */
export const REMOTE_OPTIONS = {
  retryFor: { type: SECONDS, value: 'seconds', help: 'how long to retry a failing server (default: 60)' },
  caFile: { type: SECRET_FILE, value: 'file', help: 'trust the certificate authorities in this PEM file' },
  insecure: { type: SWITCH, conflicts: 'caFile', help: 'accept any TLS certificate' },
  authFile: { type: SECRET_FILE, value: 'file', help: 'HTTP credentials: USER:PASSWORD or Bearer TOKEN' },
  headerFile: { type: SECRET_FILE, value: 'file', help: 'extra HTTP headers, one "Name: value" a line' },
  authOrigin: { type: listOf(TEXT), value: 'origin', help: 'where those go (default: the URLs typed here)' },
} satisfies OptionTable;

export type RemoteOptions = ValuesOf<typeof REMOTE_OPTIONS>;
