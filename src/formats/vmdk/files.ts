// Finding the files around a descriptor, whose names were often written on another system.
import { posix } from 'node:path';
import type { Disk } from '../../disk/disk.js';
import { hasCode, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { KiB, SECTOR } from '../../base/units.js';
import type { Opener } from '../format.js';
import { hasMagic } from '../../disk/sample.js';
import { encodingAdvice, readingsOf, spellingsIn, type Spellings } from '../../wrappers/names.js';
import { asPath } from '../parent-paths.js';
import { parseDescriptor, type Descriptor } from './descriptor.js';
import { HOSTED_HEADER, HOSTED_MAGIC, MAX_CANDIDATES } from './layout.js';
import { isDescriptor } from './probe.js';

const PEEK_BYTES = 64 * KiB;
/** Any VMDK but the numbered extents of a split one. */
export const DESCRIPTOR_NAME = /(?<!-[sf]\d{3,9})\.vmdk$/i;

export const withSlashes = (name: string): string => name.replaceAll('\\', '/');
/** A drive or a share: nothing on this system has such a path. */
export const isWindowsRoot = (name: string): boolean => /^([a-z]:[\\/]|\\\\)/i.test(name);
export const isRooted = (name: string): boolean => isWindowsRoot(name) || withSlashes(name).startsWith('/');
export const lastPart = (name: string): string => posix.basename(withSlashes(name));

export class Surroundings {
  readonly #spellings: Spellings;

  /** `descriptor` is the one that the names come from, once it has been found. */
  constructor(
    readonly opener: Opener,
    private readonly descriptor?: Descriptor,
  ) {
    this.#spellings = spellingsIn(opener);
  }

  /** What QEMU takes a name for: its bytes, as this system's names are UTF-8. */
  asWritten(name: string): string {
    return this.descriptor?.nameOf(name).bytes?.toString() ?? name;
  }

  readingsOf(name: string): string[] {
    return readingsOf(this.descriptor?.nameOf(name) ?? { text: name }, this.opener);
  }

  /** The one file that Windows or macOS would take a relative path for, if its spelling differs. */
  async respell(path: string): Promise<string[]> {
    const matches = await this.#spellings(path);
    return matches.length === 1 && matches[0] !== posix.normalize(path) ? matches : [];
  }

  /** Opens an extent's file, and tells which name led to it. */
  async extent(recorded: string): Promise<{ file: Disk; path: string }> {
    let refusal: unknown;
    for (const name of this.readingsOf(recorded)) {
      for await (const path of this.#pathsFor(name)) {
        try {
          return { file: await this.opener.sibling(path), path };
        } catch (error) {
          if (hasCode(error, 'EPERM')) refusal ??= error;
          else if (!hasCode(error, 'ENOENT')) throw error;
        }
      }
    }
    const missing = `its extent ${printable(recorded)} is missing${encodingAdvice(recorded, this.opener)}`;
    throw refusal ?? new VdmountError('ENOENT', missing);
  }

  async *#pathsFor(name: string): AsyncIterable<string> {
    const near = isRooted(name) ? lastPart(name) : withSlashes(name);
    yield* new Set(isWindowsRoot(name) ? [near] : [name, near]);
    yield* await this.respell(near);
  }

  async descriptorAt(path: string): Promise<Descriptor | undefined> {
    return descriptorIn(await this.opener.peek(path, PEEK_BYTES));
  }

  /** The first other VMDK in the folder whose descriptor passes the test. */
  async search(test: (descriptor: Descriptor) => boolean): Promise<string | undefined> {
    const names = ((await this.opener.list()) ?? []).filter(
      (name) => name !== this.opener.name && DESCRIPTOR_NAME.test(name),
    );
    for (const name of names.sort().slice(0, MAX_CANDIDATES)) {
      const descriptor = await this.descriptorAt(asPath(name));
      if (descriptor && test(descriptor)) return name;
    }
    return undefined;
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
