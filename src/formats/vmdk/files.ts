// Finding the files around a descriptor, whose names were often written on another system.
import { posix } from 'node:path';
import type { Disk } from '../../disk/disk.js';
import { hasCode, VdmountError } from '../../disk/error.js';
import { printable } from '../../disk/text.js';
import { KiB, SECTOR } from '../../disk/units.js';
import { hasMagic, type Opener } from '../format.js';
import { parseDescriptor, type Descriptor } from './descriptor.js';
import { HOSTED_HEADER, HOSTED_MAGIC, MAX_CANDIDATES } from './layout.js';
import { isDescriptor } from './probe.js';

const PEEK_BYTES = 64 * KiB;

export const withSlashes = (name: string): string => name.replaceAll('\\', '/');
/** A drive or a share: nothing on this system has such a path. */
export const isWindowsRoot = (name: string): boolean => /^([a-z]:[\\/]|\\\\)/i.test(name);
export const isRooted = (name: string): boolean => isWindowsRoot(name) || withSlashes(name).startsWith('/');
export const lastPart = (name: string): string => posix.basename(withSlashes(name));

/** Keeps a colon in a file's name from being taken for a protocol's. */
export const asPath = (path: string): string => (path.includes(':') ? `./${path}` : path);

const folded = (name: string): string => name.normalize().toLowerCase();

export class Surroundings {
  readonly #listings = new Map<string, Promise<Map<string, string[]>>>();

  constructor(readonly opener: Opener) {}

  /** The one file that Windows or macOS would take a relative path for, if its spelling differs. */
  async respell(path: string): Promise<string[]> {
    const folder = posix.dirname(path);
    if (!this.#listings.has(folder)) this.#listings.set(folder, this.#list(folder));
    const name = posix.basename(path);
    const matches = (await this.#listings.get(folder)!).get(folded(name)) ?? [];
    return matches.length === 1 && matches[0] !== name ? [posix.join(folder, matches[0]!)] : [];
  }

  /** Opens an extent's file, and tells which name led to it. */
  async extent(name: string): Promise<{ file: Disk; path: string }> {
    const near = isRooted(name) ? lastPart(name) : withSlashes(name);
    const paths = [...new Set(isWindowsRoot(name) ? [near] : [name, near])];
    let refusal: unknown;
    for (const path of paths) {
      try {
        return { file: await this.opener.sibling(path), path };
      } catch (error) {
        if (hasCode(error, 'EPERM')) refusal ??= error;
        else if (!hasCode(error, 'ENOENT')) throw error;
        else if (path === near && paths.at(-1) === near) paths.push(...(await this.respell(near)));
      }
    }
    throw refusal ?? new VdmountError('ENOENT', `its extent ${printable(name)} is missing`);
  }

  /** The first other VMDK in the folders whose descriptor passes the test. */
  async search(folders: string[], test: (descriptor: Descriptor) => boolean): Promise<string | undefined> {
    for (const folder of folders) {
      const names = (await this.opener.list(folder))?.filter((name) =>
        /(?<!-[sf]\d{3,9})\.vmdk$/i.test(name),
      );
      for (const name of names?.sort().slice(0, MAX_CANDIDATES) ?? []) {
        const path = posix.join(folder, name);
        if (path === this.opener.name) continue;
        const descriptor = descriptorIn(await this.opener.peek(asPath(path), PEEK_BYTES));
        if (descriptor && test(descriptor)) return path;
      }
    }
    return undefined;
  }

  async #list(folder: string): Promise<Map<string, string[]>> {
    const names = new Map<string, string[]>();
    for (const name of (await this.opener.list(folder)) ?? []) {
      names.set(folded(name), [...(names.get(folded(name)) ?? []), name]);
    }
    return names;
  }
}

/** As much of a file's descriptor as lies in its first bytes. */
function descriptorIn(start: Buffer | undefined): Descriptor | undefined {
  if (!start) return undefined;
  try {
    if (hasMagic(start, HOSTED_MAGIC)) {
      const { descriptorAt, descriptorLength } = HOSTED_HEADER.read(start);
      return parseDescriptor(
        start.subarray(descriptorAt * SECTOR, (descriptorAt + descriptorLength) * SECTOR),
      );
    }
    const wholeLines = start.length < PEEK_BYTES ? start : start.subarray(0, start.lastIndexOf('\n'));
    return isDescriptor(start) ? parseDescriptor(wholeLines) : undefined;
  } catch {
    // A damaged neighbour is not the file that is looked for.
    return undefined;
  }
}
