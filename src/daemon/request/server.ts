// What is asked of an NBD server.
import { misuse } from '../../base/error.js';
import type { InputGroup } from '../../open/xmount.js';
import { longNameOf } from '../../options/declare.js';
import { NOT_OVER_NBD, type ServerOptions } from '../../options/server.js';
import { mountRequest, type GivenMountOptions, type MountOptions, type ServeRequest } from './options.js';

export interface ServerRequest extends ServeRequest {
  options: MountOptions & Omit<ServerOptions, 'insecure'>;
  /** Here --insecure speaks of the clients. Among the options it would also stop the checks of a source's certificate. */
  server: { insecure: boolean };
}

/** `isHanded` says that the process was started with a socket to listen on. */
export function serverRequest(
  groups: InputGroup[],
  { insecure = false, ...given }: GivenMountOptions & ServerOptions,
  isHanded = false,
): ServerRequest {
  if (given.out === 'raw') delete given.out;
  const refused = Object.keys(NOT_OVER_NBD).find((key) => key in given);
  if (refused) {
    const flag = refused === 'mountOptions' ? '-o' : `--${longNameOf(refused)}`;
    throw misuse(`${flag} is only for a mount: ${NOT_OVER_NBD[refused]}`);
  }
  const { socket, listen, tlsCertificates, tlsPsk } = given;
  const places = [socket, listen].filter((place) => place !== undefined);
  if (isHanded && places.length > 0)
    throw misuse('systemd has handed over a socket, so leave out --socket and --listen');
  if (!isHanded && (places.length !== 1 || socket === ''))
    throw misuse('say where to listen, with either --socket PATH or --listen HOST:PORT');
  if ([tlsCertificates !== undefined, tlsPsk !== undefined, insecure].filter(Boolean).length > 1)
    throw misuse('choose one of --tls-certificates, --tls-psk and --insecure');
  const { image, options } = mountRequest(groups, '', given);
  return { image, options, server: { insecure } };
}
