// Puts one file in its place, and reads it back from there.
import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { explain, hasCode, unsupported, VdmountError } from '../../base/error.js';
import type { Progress } from '../../base/report.js';
import { MiB } from '../../base/units.js';
import { pause } from '../../disk/io.js';
import { newFile } from '../../open/files/new-file.js';
import { namedTarget } from '../../open/target.js';
import { Session, withSession } from '../../open/session.js';
import { piecesOf, taken, type Destination, type Upload } from '../../sources/destination.js';
import { openWritableFile } from '../../sources/file/writable-file.js';
import { openSource } from '../../sources/index.js';
import { describe, spell, type Location } from '../../sources/location.js';
import { checkExpendable } from '../convert/target.js';
import type { Stage } from './stage.js';

const PIECE = 4 * MiB;

function fileDestination(session: Session, path: string): Destination {
  async function put({ bytes, replace, signal, progress }: Upload): Promise<void> {
    const replaces = replace && existsSync(path);
    if (replaces) {
      await checkExpendable(session, path);
      session.own(await openWritableFile(path));
    }
    const { file, publish } = await newFile(session, path, { replace: replaces, force: replace });
    for await (const piece of piecesOf(bytes, PIECE)) {
      await pause(signal);
      await file.write(piece, file.size);
      progress?.(file.size, bytes.size);
    }
    await publish();
    // What is read back must come from the drive.
    await file.uncache();
  }
  return { exists: async () => existsSync(path), put, remove: () => rm(path) };
}

async function destinationAt(session: Session, location: Location): Promise<Destination> {
  if (location.kind === 'file') return fileDestination(session, location.path);
  // An interrupt must not end this one, which has yet to take back what was sent.
  const sending = new Session({ ...session.options, signal: undefined });
  session.defer(() => sending.close());
  namedTarget(sending, spell(location));
  if (location.kind === 'http')
    return (await import('../../sources/http/upload.js')).httpDestination(location, sending);
  if (location.kind === 's3')
    return (await import('../../sources/s3/upload.js')).s3Destination(location, sending);
  throw unsupported('the target must be a path, or an http, https or s3 URL');
}

/** Asks the server itself, and no cache of ours. */
function holds(
  session: Session,
  location: Location,
  bytes: Upload['bytes'],
  progress?: Progress,
): Promise<boolean> {
  const uncached = {
    remoteCache: undefined,
    tempCacheSize: 0,
    prefetch: undefined,
    recordProfile: undefined,
  };
  return withSession({ ...session.options, ...uncached }, async (reading) => {
    namedTarget(reading, spell(location));
    const stored = reading.own(await openSource(location, reading, { lock: false }));
    if (stored.size !== bytes.size) return false;
    let offset = 0;
    for await (const piece of piecesOf(stored, PIECE)) {
      await pause(reading.signal);
      const sent = Buffer.alloc(piece.length);
      await bytes.read(sent, offset);
      if (!sent.equals(piece)) return false;
      offset += piece.length;
      progress?.(offset, bytes.size);
    }
    return true;
  });
}

export type Deliver = (bytes: Upload['bytes'], stage: Stage) => Promise<void>;

/** Throws at once if the name is taken, before any work is spent on the file. */
export async function deliveryTo(session: Session, location: Location, replace = false): Promise<Deliver> {
  const image = describe(location);
  function fail(error: unknown): never {
    throw explain(error, { image });
  }
  const destination = await destinationAt(session, location).catch(fail);
  if ((await destination.exists().catch(fail)) && !replace) fail(taken());

  async function deliver(bytes: Upload['bytes'], stage: Stage): Promise<void> {
    const readBack = (): Promise<boolean> =>
      stage('Reading back', (progress) => holds(session, location, bytes, progress));
    try {
      await stage('Storing', (progress) =>
        destination.put({ bytes, replace, signal: session.signal, progress }),
      );
    } catch (error) {
      // A request that is repeated because its answer was lost finds its own object.
      if (hasCode(error, 'EEXIST') && (await readBack().catch(() => false))) return;
      throw error;
    }
    const isSame = await readBack().catch((error: unknown) => {
      const { code, reason } = explain(error);
      throw new VdmountError(code, `it is stored, but was not read back: ${reason}`);
    });
    if (isSame) return;
    const outcome = await destination.remove().then(
      () => 'so it was removed',
      (error: unknown) => `and it could not be removed: ${explain(error).reason}`,
    );
    throw new VdmountError('EIO', `what was read back differs from what was sent, ${outcome}`);
  }
  return (bytes, stage) => deliver(bytes, stage).catch(fail);
}
