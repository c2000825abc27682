// Which of an object's cached versions to use: for what its server shows now, and for --offline.
import { createHash, randomUUID } from 'node:crypto';
import { identityOf } from '../../cache-identity.js';
import type { RemoteLocation } from '../../location.js';
import { unsigned } from '../identity.js';
import type { Seen } from '../link.js';
import { CacheEntry, readRecord, type Version } from './entry.js';
import { LATEST } from './layout.js';

/** An ETag that is a hash of the content, as on S3 and Hugging Face, and not a size and a time. */
const CONTENT_HASH = /^"[0-9a-f]{32,}(-\d+)?"$/i;

export function digest(...parts: unknown[]): Buffer {
  return createHash('sha256').update(JSON.stringify(parts)).digest().subarray(0, 16);
}

export async function objectNameOf(location: RemoteLocation): Promise<string> {
  return digest(await identityOf(location)).toString('hex');
}

const refNamed = (...key: unknown[]): string => `${digest(...key).toString('hex')}.ref`;
const pinOf = (base: string): string => refNamed('base', base);
const publicAs = (spelled: string): string => refNamed('public', spelled);

/**
 * A redirect's host and query may change at each visit, so they do not count. Its path does, unless
 * the ETag is a hash: two releases may have one size and date, and so one ETag, and the same samples.
 */
function aliasOf({ size, version = '', target, sample }: Seen, assumeUnchanged: boolean): string {
  if (assumeUnchanged) return refNamed('sample', size, sample);
  const path = target && !CONTENT_HASH.test(version) ? new URL(target).pathname : '';
  return refNamed('redirect', size, sample, version, path);
}

export class Versions {
  constructor(
    readonly folder: string,
    /** Told of a record that could not be written. */
    private readonly onFailure: (error: unknown) => void,
  ) {}

  async shownBy(seen: Seen, assumeUnchanged: boolean): Promise<Version> {
    const { size, version, target, sample } = seen;
    if (version === undefined && !assumeUnchanged) return { version: digest(randomUUID()), size };
    const exact = { version: digest(size, version, target && unsigned(target)), size, validator: version };
    if (sample === undefined) return exact;
    const alias = aliasOf(seen, assumeUnchanged);
    const known = await readRecord(this.folder, alias);
    if (known?.size === size) return { ...known, validator: version };
    await this.#record(alias, exact);
    return exact;
  }

  /** `wanted` are the bases being looked for. One that has no pin yet keeps the version that it had so far. */
  async makeLatest(version: Version, wanted: string[]): Promise<void> {
    const previous = await readRecord(this.folder, LATEST);
    if (previous && !previous.version.equals(version.version)) {
      for (const base of wanted) {
        if (!(await readRecord(this.folder, pinOf(base)))) await this.pin(base, previous);
      }
    }
    await this.#record(LATEST, version);
  }

  pin(base: string, version: Version): Promise<void> {
    return this.#record(pinOf(base), version);
  }

  /** Notes that the server gave `version` to somebody who knew no more than the name `spelled`. */
  notePublic(spelled: string, version: Version): Promise<void> {
    return this.#record(publicAs(spelled), version);
  }

  /** With `spelled`, only what anybody could have fetched by that name. */
  async offline(wanted: string[], spelled?: string): Promise<Version | undefined> {
    const last = spelled === undefined ? LATEST : publicAs(spelled);
    if (last !== LATEST && !(await readRecord(this.folder, last))) return undefined;
    for (const name of [...wanted.map(pinOf), last]) {
      const version = await readRecord(this.folder, name);
      if (version) return version;
    }
    return undefined;
  }

  #record(name: string, version: Version): Promise<void> {
    return new CacheEntry(this.folder, version).record(name).catch(this.onFailure);
  }
}
