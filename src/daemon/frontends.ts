import type { Frontend } from './frontend.js';
import { fuseFrontend } from './fuse-frontend.js';
import type { MountRequest } from './request/options.js';
import type { ServerRequest } from './request/server.js';

export async function frontendFor(request: MountRequest | ServerRequest): Promise<Frontend> {
  return 'server' in request
    ? (await import('./nbd-frontend.js')).nbdFrontend(request)
    : fuseFrontend(request);
}
