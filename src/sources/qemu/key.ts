// Passphrases. They reach QEMU through a pipe, and go nowhere else.
import { explain } from '../../base/error.js';
import { Keys, type Key } from '../keyring.js';
import type { Link } from '../nbd/link.js';
import type { SourceContext } from '../source.js';
import type { Header } from './header.js';
import { launch, type BlockNode, type Launch } from './launch.js';

export const KEY_ID = 'key';
/** A pipe holds no more. */
const LONGEST_SECRET = 64 * 1024;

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
  let refusal: string | undefined;
  async function attempt({ passphrases }: Key): Promise<Link | undefined> {
    const usable = passphrases.filter((text) => Buffer.byteLength(text) <= LONGEST_SECRET);
    if (usable.length === 0)
      refusal ??= `QEMU takes only passphrases that are UTF-8 text, of at most ${LONGEST_SECRET} bytes`;
    for (const text of usable) {
      let link: Link | undefined;
      try {
        link = await launch({ ...how, secret: { id: id!, value: Buffer.from(text) } }, context);
        if (!(refusal = await doubt?.(link))) {
          // A later launch for writing must use the form that was right.
          passphrases.unshift(...passphrases.splice(passphrases.indexOf(text), 1));
          return link;
        }
        await link.close();
      } catch (error) {
        await link?.close();
        if (!/Invalid password/.test(explain(error).reason)) throw error;
      }
    }
    return undefined;
  }
  return new Keys(context).open(how.label, attempt, () => refusal);
}

/** What a node needs to find the secret KEY_ID. */
export function keyOptions(driver: string, { cipher }: Header): BlockNode {
  return cipher ? { [driver === 'luks' ? 'key-secret' : 'encrypt.key-secret']: KEY_ID } : {};
}
