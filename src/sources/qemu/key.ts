// Passphrases. They reach QEMU through a pipe, and go nowhere else.
import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { explain, VdmountError } from '../../base/error.js';
import { decodeText, printable } from '../../base/text.js';
import { KiB } from '../../base/units.js';
import type { Link } from '../nbd/link.js';
import { privacyOf } from '../privacy.js';
import { systemdCredential } from '../remote/small-file.js';
import type { SourceContext, SourceOptions } from '../source.js';
import type { Header } from './header.js';
import { launch, type BlockNode, type Launch } from './launch.js';

export const KEY_ID = 'key';
const MAX_KEY = 64 * KiB;

/** A key file may be a pipe, and nobody wants to be asked twice. */
const known = new WeakMap<SourceOptions, Map<string, Promise<Buffer[]>>>();

/**
 * The file as an editor meant it, with no byte-order mark or final line break; then as it is; then without
 * stray blank lines, and at last without spaces at either end.
 */
async function readKeyFile(path: string): Promise<Buffer[]> {
  const problem = (why: string): VdmountError =>
    new VdmountError('EINVAL', `cannot use the key file ${printable(path)}: ${why}`);
  const exact = await buffer(createReadStream(systemdCredential(path) ?? path, { end: MAX_KEY })).catch(
    (error: unknown) => {
      throw problem(explain(error).reason);
    },
  );
  if (exact.length === 0) throw problem('it is empty');
  if (exact.length > MAX_KEY) throw problem(`it is longer than ${MAX_KEY} bytes`);
  const text = decodeText(exact);
  if (/[\0\ufffd]/.test(text)) throw problem('QEMU takes only passphrases that are UTF-8 text');
  const forms = [
    text.replace(/\r?\n$/, ''),
    ...(exact.includes(0) ? [] : [exact.toString()]),
    text.replace(/^\s*[\r\n]|[\r\n]\s*$/g, ''),
    text.trim(),
  ];
  return [...new Set(forms)].map((form) => Buffer.from(form));
}

async function ask({ askKey }: SourceOptions, label: string): Promise<Buffer[]> {
  if (!askKey) throw new VdmountError('EACCES', 'it is encrypted: pass the passphrase with --key-file');
  return [Buffer.from(await askKey(label))];
}

function candidates(options: SourceOptions, label: string): Promise<Buffer[]> {
  const keys = known.get(options) ?? new Map<string, Promise<Buffer[]>>();
  known.set(options, keys);
  const { keyFile } = options;
  const source = keyFile ?? label;
  if (!keys.has(source)) keys.set(source, keyFile ? readKeyFile(keyFile) : ask(options, label));
  return keys.get(source)!;
}

/**
 * Launches with the user's passphrase as the secret `id`, if the target needs one. `doubt` is for a cipher that takes
 * any passphrase: it gives the reason to refuse one.
 */
export async function launchWithKey(
  how: Launch,
  id: string | undefined,
  context: SourceContext,
  doubt?: (link: Link) => Promise<string | undefined>,
): Promise<Link> {
  if (id === undefined) return launch(how, context);
  privacyOf(context).ownerOnly = true;
  const values = await candidates(context.options, how.label);
  let refusal: string | undefined;
  for (const value of values) {
    let link: Link | undefined;
    try {
      link = await launch({ ...how, secret: { id, value } }, context);
      if (!(refusal = await doubt?.(link))) {
        // A later launch for writing must use the form that was right.
        values.unshift(...values.splice(values.indexOf(value), 1));
        return link;
      }
      await link.close();
    } catch (error) {
      await link?.close();
      if (!/Invalid password/.test(explain(error).reason)) throw error;
    }
  }
  known.get(context.options)?.delete(how.label);
  const lines = String(values[0]).split(/\r\n?|\n/).length;
  const hint = lines > 1 ? `; the key file has ${lines} lines, and all of them count as the passphrase` : '';
  throw new VdmountError('EACCES', refusal ?? `the passphrase is wrong${hint}`);
}

/** What a node needs to find the secret KEY_ID. */
export function keyOptions(driver: string, { cipher }: Header): BlockNode {
  return cipher ? { [driver === 'luks' ? 'key-secret' : 'encrypt.key-secret']: KEY_ID } : {};
}
