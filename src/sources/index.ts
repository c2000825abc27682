// Location -> Disk. A protocol's code loads only when a location needs it.
import type { SourceDisk } from '../disk/disk.js';
import { explain, hasCode, VdmountError, type SourceFailure } from '../base/error.js';
import { watchBase } from './health/bases.js';
import { openFile } from './file/file.js';
import { describe, type HttpLocation, type Location, type NbdLocation, type S3Location } from './location.js';
import { isRestricted, privacyOf } from './privacy.js';
import type { Alive, RemoteObject } from './remote/object.js';
import type { SourceContext } from './source.js';
import { isAnonymous } from './standing.js';

async function connect(
  location: HttpLocation | S3Location | NbdLocation,
  context: SourceContext,
  alive: Alive,
): Promise<RemoteObject> {
  switch (location.kind) {
    case 'http':
      return (await import('./http/index.js')).connectHttp(location, context, alive);
    case 's3':
      return (await import('./s3/index.js')).connectS3(location, context, alive);
    case 'nbd':
      return (await import('./nbd/index.js')).connectNbd(location, context);
  }
}

function failureAt({ kind }: Location, error: VdmountError): SourceFailure | undefined {
  if (hasCode(error, 'ENOENT', 'ENOTDIR')) return 'absent';
  if (hasCode(error, 'EACCES')) return 'denied';
  // The last two are our own refusals of an answer that did come.
  return kind === 'file' || hasCode(error, 'EPERM', 'ENOTSUP') ? error.failure : 'unanswered';
}

/** Opens the bytes at a location, read-only. The caller closes them, and asks `failureOf` about an error. */
export async function openSource(
  location: Location,
  context: SourceContext,
  { devices = false, lock = true } = {},
): Promise<SourceDisk> {
  try {
    if (location.kind === 'file') {
      const file = await openFile(location.path, { devices, lock });
      // Whoever takes no lock has only a look, or expects changes.
      if (lock) watchBase(context, location.path, file.stats);
      return file;
    }
    privacyOf(context).ownerOnly ||= isRestricted(location, context.options);
    if (location.kind === 'qemu')
      return await (await import('./qemu/index.js')).openBridge(location, context);
    // Getting keys may wait for a person, which must not count as a silent server.
    if (location.kind === 's3' && !context.options.offline && !isAnonymous(context, location))
      await (await import('./s3/keys.js')).keyringOf(context).current();
    const { openRemote } = await import('./remote/index.js');
    return await openRemote(location, context, (alive) => connect(location, context, alive));
  } catch (thrown) {
    const error = explain(thrown, { image: describe(location) });
    const { code, reason, image, offset, cause } = error;
    throw new VdmountError(code, reason, { image, offset, cause, failure: failureAt(location, error) });
  }
}
