// A mount's or a server's configuration file: one `key = value` a line.
import { mkdirSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { explain, misuse } from '../../base/error.js';
import { mountAt } from '../../base/proc.js';
import { silentLog, type Log } from '../../base/report.js';
import { printable } from '../../base/text.js';
import { parseOptions } from '../../serve/fuse/options.js';
import { canonicalMountpoint } from '../../daemon/request/mountpoint.js';
import { checkOptions, type GivenMountOptions } from '../../daemon/request/options.js';
import { absoluteFile, absoluteLocation, absoluteOption } from '../../daemon/request/paths.js';
import { writeOptionsOf } from '../../open/xmount.js';
import { MOUNT_OPTIONS, SERVE_OPTIONS } from '../../options/table.js';
import { linesOf, readSmallFile } from '../../sources/remote/small-file.js';
import { applySetting, keyNamed, normalName } from './settings.js';

interface Setting {
  key: string;
  value?: string;
  /** The value with its quotes and comment. */
  written?: string;
  line: number;
}

/** Word processors curl them. */
const QUOTES: Record<string, string> = { '"': '"', "'": "'", '“': '”', '‘': '’' };

/** Nothing is expanded or escaped: what stands between the quotes is the value. */
function unquote(text: string): string {
  const closing = QUOTES[text[0] ?? ''];
  if (closing) {
    const value = new RegExp(`^.(.*?)${closing}(\\s+#.*)?$`).exec(text)?.[1];
    if (value === undefined) throw misuse('the closing quote is missing, or text follows it');
    return value;
  }
  const value = text.replace(/(^|\s+)#(\s.*)?$/, '');
  if (/(^|\s)#/.test(value)) throw misuse('quote a value that holds " #", or start a comment with "# "');
  return value;
}

function parseLine(text: string, line: number): Setting {
  if (/[\0\ufffd]/.test(text)) throw misuse('this is not UTF-8 text');
  const [, key, value] = /^([\w-]+)(?:\s*=\s*(.*)|\s+#.*)?$/.exec(text) ?? [];
  if (!key) throw misuse('expected KEY = VALUE');
  return {
    key: normalName(key),
    value: value === undefined ? undefined : unquote(value),
    written: value,
    line,
  };
}

/** What other programs' files would understand, and this one takes as part of the value. */
function likelyMistake({ key, value = '', written = '' }: Setting): string | undefined {
  if (!QUOTES[written.charAt(0)] && /\s;/.test(value))
    return `";" starts no comment here, so the value is "${printable(value)}"; start a comment with "#", or quote the value`;
  const isPath =
    key === 'image' || key === 'mountpoint' || SERVE_OPTIONS[keyNamed(key, SERVE_OPTIONS) ?? '']?.type.path;
  const [start] = /^(~[\w-]*|\$\w+|\$\{\w+\}|%[a-z])(?=\/|$)/i.exec(value) ?? [];
  return isPath && start
    ? `"${start}" is not expanded, so it names a file beside this one; write the whole path, or "./${start}" if that is meant`
    : undefined;
}

/** A unit does not restart on a usage error, and every fault of the file is one. */
function atLine<T>(path: string, line: number, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw misuse(`${printable(path)}:${line}: ${explain(error).reason}`);
  }
}

async function readSettings(path: string): Promise<Setting[]> {
  const text = await readSmallFile(resolve(path)).catch((error: unknown) => {
    throw misuse(explain(error).message);
  });
  return [...linesOf(text)]
    .filter(([line]) => !line.startsWith(';'))
    .map(([line, number]) => atLine(path, number, () => parseLine(line, number)));
}

function required(path: string, settings: Setting[], key: string): string[] {
  const found = settings.filter((setting) => setting.key === key);
  if (found.length === 0) throw misuse(`${printable(path)}: the line "${key} = ..." is missing`);
  return found.map(({ value, line }, index) =>
    atLine(path, line, () => {
      const several = key === 'image' && settings.some((setting) => setting.key === 'in');
      if (index > 0 && !several)
        throw misuse(`${key} is given twice${key === 'image' ? '; several need "in = TYPE"' : ''}`);
      if (!value) throw misuse(`${key} needs a value`);
      return (key === 'image' ? absoluteLocation : absoluteFile)(value, () => dirname(resolve(path)));
    }),
  );
}

export async function configuredMountpoint(path: string): Promise<string> {
  return canonicalMountpoint(required(path, await readSettings(path), 'mountpoint')[0]!);
}

/** The file that takes the mount's writes and outlives it, if there is one. */
export async function configuredOverlay(path: string): Promise<string | undefined> {
  const [image] = required(path, await readSettings(path), 'image');
  const { options } = await applyConfig(path, [image!], {}, silentLog, SERVE_OPTIONS);
  const { overlay, overlayUse, writable } = { ...options, ...writeOptionsOf(options) };
  return writable ? image : overlayUse === 'read' ? undefined : overlay;
}

/**
 * Returns the options that were typed, with those of the file that were not, and the typed `names`. If there
 * are none, it returns the file's images and mountpoint, which it creates. A server has no mountpoint.
 */
export async function applyConfig(
  path: string,
  names: string[],
  typed: GivenMountOptions,
  log: Log,
  table = MOUNT_OPTIONS,
): Promise<{ names: string[]; options: GivenMountOptions }> {
  const settings = await readSettings(path);
  const options = { ...typed };
  const seen = new Set<string>();
  const command = table === SERVE_OPTIONS ? 'serve' : 'mount';

  function apply({ key: name, value }: Setting): void {
    const key = keyNamed(name, table);
    if (!key || key === 'config')
      throw misuse(`unknown key "${name}"; the keys are the long options of "vdmount ${command}"`);
    if (key in typed && key !== 'mountOptions') return;
    applySetting(options, key, value && absoluteOption(key, value, () => dirname(resolve(path))), table);
    if (seen.has(key) && !table[key]!.type.repeats) throw misuse(`${name} is given twice`);
    seen.add(key);
    // Checked here too, where the line is known.
    if (key === 'mountOptions') parseOptions(options.mountOptions!);
    checkOptions({ ...options, writeback: false });
  }

  for (const setting of settings) {
    const mistake = likelyMistake(setting);
    if (mistake) log.warn({}, `${printable(path)}:${setting.line}: ${mistake}`);
    if (setting.key !== 'image' && setting.key !== 'mountpoint')
      atLine(path, setting.line, () => apply(setting));
  }
  if (names.length > 0) return { names, options };
  const images = required(path, settings, 'image');
  if (command === 'serve') {
    const line = settings.find(({ key }) => key === 'mountpoint')?.line;
    if (line) throw misuse(`${printable(path)}:${line}: a server has no mountpoint`);
    return { names: images, options };
  }
  const mountpoint = canonicalMountpoint(required(path, settings, 'mountpoint')[0]!);
  try {
    if (!mountAt(mountpoint)) mkdirSync(mountpoint, { recursive: true });
  } catch (error) {
    throw explain(error, { image: printable(mountpoint) });
  }
  return { names: [...images, mountpoint], options };
}
