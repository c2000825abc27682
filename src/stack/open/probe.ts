// Which format a file is in, by its content.
import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { Disk } from '../../disk/disk.js';
import { explain, hasCode, unsupported } from '../../disk/error.js';
import { joinAll, readPadded } from '../../disk/io.js';
import { KiB, SECTOR } from '../../disk/units.js';
import { REFUSED } from '../../formats/foreign.js';
import type { Sample } from '../../formats/format.js';
import { formatNamed } from '../../formats/table.js';
import { isFixed } from '../../formats/vhd/probe.js';
import { openSource } from '../../sources/index.js';
import { describe, fileNameOf, type Location } from '../../sources/location.js';
import type { SourceContext } from '../../sources/source.js';
import { ALL_FORMATS } from './format-names.js';

async function sampleOf(file: Disk, name: string): Promise<Sample> {
  const head = Buffer.alloc(4 * KiB);
  const tail = Buffer.alloc(SECTOR);
  const tailLength = Math.min(SECTOR, file.size);
  if (file.size > 0) {
    await joinAll([
      readPadded(file, head, 0),
      file.read(tail.subarray(SECTOR - tailLength), file.size - tailLength),
    ]);
  }
  return { head, tail, size: file.size, name };
}

/**
 * The name of the format to read `file` in. `name` is the file's, without its folder. A format that is
 * `given` is believed; without one, a file that is ambiguous or no disk image is refused with ENOTSUP.
 */
export async function probe(file: Disk, name: string, given?: string): Promise<string> {
  if (given !== undefined && given !== 'qcow2') return formatNamed(given)?.name ?? given;
  const sample = await sampleOf(file, name);
  const format = ALL_FORMATS.find((entry) => entry.probe(sample))!.name;
  // An encrypted qcow2 is still called qcow2, and only its header tells that it needs the bridge.
  if (given) return format === 'qcow2-encrypted' ? format : given;
  // A guest can write a header at the start of a fixed VHD, or a footer at the end of any other image.
  if (format !== 'vhd' && isFixed(sample)) {
    throw unsupported(`it could be ${format} or a fixed VHD; say which with --in, or -f`);
  }
  const refused = format === 'raw' && REFUSED.find((entry) => entry.probe(sample));
  if (!refused) return format;
  throw unsupported(`this is ${refused.what}: ${refused.advice}. To see its bytes as they are, use --in raw`);
}

/** For `catch`: a file that the probe refuses has no format. One that cannot be read is still a failure. */
export function ifRefused(error: unknown): undefined {
  if (!hasCode(error, 'ENOTSUP')) throw error;
}

/** An AFD set is a folder, and stands for the first of its files. */
export async function enterFolder(location: Location): Promise<Location> {
  if (location.kind !== 'file' || !/\.afd$/i.test(location.path)) return location;
  if (!(await stat(location.path).catch(() => undefined))?.isDirectory()) return location;
  const first = (await readdir(location.path)).sort().find((name) => /\.aff$/i.test(name));
  return first ? { kind: 'file', path: join(location.path, first) } : location;
}

/** Probes an image that the user named, read-only and unlocked: evidence is never so much as opened for writing. */
export async function probeAt(context: SourceContext, named: Location, given?: string): Promise<string> {
  try {
    const location = await enterFolder(named);
    const file = await openSource(location, context, { devices: true, lock: false });
    return await probe(file, fileNameOf(location), given).finally(() => file.close());
  } catch (error) {
    throw explain(error, { image: describe(named) });
  }
}
