// That the user chose an overlay's base. A stranger can write anything into his image, so the overlay holds a
// keyed digest of the place, and the key stays with the user. So does the secret part of the base's name.
//
//     $XDG_STATE_HOME/vdmount/key           random bytes
//     $XDG_STATE_HOME/vdmount/names/TOKEN   the whole name, where the overlay has only a part
import { createHmac, randomBytes, randomUUID } from 'node:crypto';
import { link, mkdir, readFile, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { userFolder } from '../../base/folders.js';
import { SECTOR } from '../../base/units.js';
import { parseName } from '../../sources/json-name.js';
import type { Location } from '../../sources/location.js';
import { unsigned } from '../../sources/remote/identity.js';
import { liesWith, realPlace } from '../references/places.js';
import { publicName, withoutPassword } from './public-name.js';

const KEY_BYTES = 32;
const TOKEN_LENGTH = 16;
/** Stands for a file that has no token. */
const NONE = '-';

function stateFile(...names: string[]): string {
  return join(userFolder('STATE'), 'vdmount', ...names);
}

/** Nothing unless the file is there, and is the user's alone. */
async function readState(...names: string[]): Promise<Buffer | undefined> {
  try {
    const { uid, mode } = await stat(stateFile(...names));
    return uid === process.geteuid?.() && !(mode & 0o077) ? await readFile(stateFile(...names)) : undefined;
  } catch {
    return undefined;
  }
}

/** `publish` gives the finished file its name. A failure costs only the consent: the overlay has its fingerprint. */
async function writeState(names: string[], content: Buffer | string, publish: typeof rename): Promise<void> {
  try {
    const path = stateFile(...names);
    const draft = `${path}.${randomUUID()}`;
    await mkdir(dirname(path), { recursive: true, mode: 0o700 });
    await writeFile(draft, content, { mode: 0o600, flush: true })
      .then(() => publish(draft, path))
      .finally(() => rm(draft, { force: true }));
  } catch {
    // A service may have no home, and another process may have made the key first.
  }
}

async function tokenFor(location: Location): Promise<string | undefined> {
  const key = await readState('key');
  if (key?.length !== KEY_BYTES) return undefined;
  const place = location.kind === 'http' ? unsigned(location.url) : await realPlace(location);
  return createHmac('sha256', key).update(place).digest('base64url').slice(0, TOKEN_LENGTH);
}

/** A disk in the overlay's own folder opens without. */
async function needsConsent(overlay: Location, base: Location): Promise<boolean> {
  if (base.kind !== 'file' || !(await liesWith(overlay, await realPlace(base)))) return true;
  return ((await stat(base.path).catch(() => undefined))?.size ?? 0) % SECTOR !== 0;
}

async function consentTo(overlay: Location, name: string): Promise<string> {
  const { location } = parseName(name, overlay);
  if (!(await needsConsent(overlay, location))) return NONE;
  if (!(await readState('key'))) await writeState(['key'], randomBytes(KEY_BYTES), link);
  const token = await tokenFor(location);
  // A user with no password picks the entry of .netrc.
  const whole = location.kind === 'http' && !new URL(location.url).password ? name : withoutPassword(name);
  if (token && whole !== publicName(name)) await writeState(['names', token], whole, rename);
  return token ?? NONE;
}

/**
 * The consent for an overlay to store: a token for each file of its base. `typed` are the first of those, and
 * the others keep what they have in `earlier`.
 */
export async function consentFor(
  overlayPath: string,
  typed: string[],
  earlier = '',
): Promise<string | undefined> {
  const tokens = earlier ? earlier.split(' ') : [];
  for (const [index, name] of typed.entries())
    tokens[index] = await consentTo({ kind: 'file', path: overlayPath }, name);
  return tokens.every((token) => token === NONE) ? undefined : tokens.join(' ');
}

export async function hasConsent(consent: string | undefined, location: Location): Promise<boolean> {
  const token = consent && (await tokenFor(location));
  return !!token && consent.split(' ').includes(token);
}

/** The name of the base's file number `index`, with the secret that the overlay lacks, if this user has it. */
export async function wholeName(consent: string | undefined, name: string, index: number): Promise<string> {
  const token = consent?.split(' ')[index] ?? NONE;
  if (token.length !== TOKEN_LENGTH || !/^[\w-]+$/.test(token)) return name;
  const whole = (await readState('names', token))?.toString();
  return whole && publicName(whole) === name ? whole : name;
}
