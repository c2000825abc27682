// The small files that options name: credentials, certificates and profiles.
import { createReadStream, existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { explain, VdmountError } from '../../base/error.js';
import { decodeText, printable } from '../../base/text.js';
import { formatSize, MiB } from '../../base/units.js';

/** The path of the systemd credential of this name, if the service was given one. */
export function systemdCredential(name: string): string | undefined {
  const folder = process.env.CREDENTIALS_DIRECTORY;
  return folder && !name.includes('/') && existsSync(join(folder, name)) ? join(folder, name) : undefined;
}

/** That credential, and those that systemd has made of the files of a folder by that name. */
export function systemdCredentials(name: string): string[] {
  const folder = process.env.CREDENTIALS_DIRECTORY;
  if (!folder || !existsSync(folder)) return [];
  const names = readdirSync(folder).filter((each) => each === name || each.startsWith(`${name}_`));
  return names.sort().map((each) => join(folder, each));
}

/** Reads a file, a pipe or a systemd credential as text. */
export async function readSmallFile(name: string, limit = MiB): Promise<string> {
  try {
    const stream = createReadStream(systemdCredential(name) ?? name, { end: limit });
    const bytes = Buffer.concat(await stream.toArray());
    if (bytes.length > limit) throw new VdmountError('EFBIG', `it is larger than ${formatSize(limit)}`);
    return decodeText(bytes);
  } catch (cause) {
    // Not the cause's own code: ENOENT would read as if the image were missing.
    throw new VdmountError('EINVAL', explain(cause).reason, { image: printable(name), cause });
  }
}

/** The lines that say something, trimmed, each with its number. */
export function* linesOf(text: string): Iterable<[line: string, number: number]> {
  let number = 0;
  for (const [whole] of text.matchAll(/[^\r\n]*(?:\r\n?|\n|$)/g)) {
    const line = whole.trim();
    number++;
    if (line && !line.startsWith('#')) yield [line, number];
  }
}
