// What connections of every protocol have in common: how a host is reached, and why it cannot be.
import dns from 'node:dns';
import { isIP, type Socket } from 'node:net';
import { promisify } from 'node:util';
import type { ErrorCode } from '../../base/error.js';
import { TransientError } from './object.js';
import { unlessAborted } from './shared.js';

/** How long one address is tried alone before the next joins it (RFC 8305). */
const HEAD_START_MS = 250;

export const TCP_SETTINGS = { noDelay: true, keepAlive: true, keepAliveInitialDelay: 30_000 };

const UNREACHABLE: Record<string, [ErrorCode, string]> = {
  ECONNREFUSED: ['ECONNREFUSED', 'connection refused'],
  EHOSTUNREACH: ['EHOSTUNREACH', 'no route to it'],
  ENETUNREACH: ['ENETUNREACH', 'the network is down'],
  EADDRNOTAVAIL: ['ENETUNREACH', 'this machine has no address to reach it from'],
  ENOTFOUND: ['EHOSTUNREACH', 'its name is not known'],
  EAI_AGAIN: ['EHOSTUNREACH', 'its name could not be looked up'],
};

/** The error to report, if `cause` says that no connection could be made. */
export function unreachable(cause: NodeJS.ErrnoException, who: string): TransientError | undefined {
  const found = UNREACHABLE[cause.code ?? ''];
  return found && new TransientError(found[0], `cannot reach ${who}: ${found[1]}`, { cause });
}

/** An IPv6 address comes without its brackets. */
export const hostOf = ({ hostname }: URL): string => hostname.replace(/^\[|\]$/g, '');

/** In the order to try them: IPv4 and IPv6 take turns. */
export async function addressesOf(host: string): Promise<string[]> {
  if (isIP(host)) return [host];
  // These names are this machine's (RFC 6761), though few resolvers know it.
  if (/\.localhost\.?$/i.test(host)) return ['127.0.0.1', '::1'];
  const found = await promisify(dns.lookup)(host, { all: true });
  const first = found.filter(({ family }) => family === found[0]!.family);
  const second = found.filter((entry) => !first.includes(entry));
  return found.flatMap((_, index) => [first[index]?.address ?? [], second[index]?.address ?? []].flat());
}

/**
 * Connects to whichever of a host's addresses answers first. Node's own way gives each address up when
 * it turns to the next, and so never reaches a distant server whose last address is out of reach.
 */
export async function dial<S extends Socket>(
  host: string,
  open: (address: string) => S,
  signal: AbortSignal,
): Promise<S> {
  const waiting = await unlessAborted(addressesOf(host), signal);
  const trying = new Set<S>();
  let timer: NodeJS.Timeout | undefined;
  let firstFailure: Error | undefined;
  const race = new Promise<S>((resolve, reject) => {
    function tryNext(): void {
      clearTimeout(timer);
      const address = waiting.shift();
      if (address === undefined) return trying.size === 0 ? reject(firstFailure) : undefined;
      const socket = open(address);
      trying.add(socket);
      timer = setTimeout(tryNext, HEAD_START_MS);
      socket.once('connect', () => resolve(socket));
      socket.on('error', (error) => {
        firstFailure ??= error;
        if (trying.delete(socket)) tryNext();
      });
    }
    tryNext();
  });
  let winner: S | undefined;
  try {
    return (winner = await unlessAborted(race, signal));
  } finally {
    clearTimeout(timer);
    for (const socket of trying) if (socket !== winner) socket.destroy();
    trying.clear();
  }
}

/** Waits for a handshake on `socket`, and closes the socket if that fails or `signal` aborts. */
export async function whileConnecting(
  socket: Socket,
  handshake: Promise<unknown>,
  signal: AbortSignal,
): Promise<void> {
  await unlessAborted(handshake, signal).catch((error: unknown) => {
    socket.destroy();
    throw error;
  });
}
