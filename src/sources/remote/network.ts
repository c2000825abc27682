// What connections of every protocol have in common: whom to trust, and why a server cannot be reached.
import type { ConnectionOptions } from 'node:tls';
import { VdmountError, type ErrorCode } from '../../disk/error.js';
import { printable } from '../../disk/text.js';
import { TransientError } from './object.js';
import type { RemoteOptions } from '../../options/remote.js';
import { readSmallFile } from './small-file.js';

const UNREACHABLE: Record<string, [ErrorCode, string]> = {
  ECONNREFUSED: ['ECONNREFUSED', 'connection refused'],
  EHOSTUNREACH: ['EHOSTUNREACH', 'no route to it'],
  ENETUNREACH: ['ENETUNREACH', 'the network is down'],
  EADDRNOTAVAIL: ['ENETUNREACH', 'this machine has no address to reach it from'],
  ENOTFOUND: ['EHOSTUNREACH', 'its name is not known'],
  EAI_AGAIN: ['EHOSTUNREACH', 'its name could not be looked up'],
  UND_ERR_CONNECT_TIMEOUT: ['EHOSTUNREACH', 'connecting timed out'],
};

/** The error to report, if `cause` says that no connection could be made. */
export function unreachable(cause: NodeJS.ErrnoException, who: string): TransientError | undefined {
  const found = UNREACHABLE[cause.code ?? ''];
  return found && new TransientError(found[0], `cannot reach ${who}: ${found[1]}`, { cause });
}

async function readAuthorities(path: string): Promise<string> {
  const text = await readSmallFile(path);
  if (/-----BEGIN (TRUSTED )?CERTIFICATE-----/.test(text)) return text;
  throw new VdmountError('EINVAL', 'it holds no PEM certificate', { image: printable(path) });
}

export async function trustOf({
  caFile,
  insecure,
}: RemoteOptions): Promise<Pick<ConnectionOptions, 'ca' | 'rejectUnauthorized'>> {
  return {
    ca: caFile === undefined ? undefined : await readAuthorities(caFile),
    rejectUnauthorized: !insecure,
  };
}
