// The user's keys, from key files and from a terminal. They stay in memory, and no message shows one.
import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { explain, VdmountError } from '../base/error.js';
import { onceEach } from '../base/memo.js';
import { decodeText, printable } from '../base/text.js';
import { formatSize, MiB } from '../base/units.js';
import { privacyOf } from './privacy.js';
import { systemdCredential } from './remote/small-file.js';
import type { SourceContext, SourceOptions } from './source.js';

/** cryptsetup's own limit. */
const LONGEST_KEY = 8 * MiB;

/** One key file, or what was typed at a terminal. */
export interface Key {
  /** Exactly as given, for a binary key file. */
  readonly bytes: Buffer;
  /** What it may mean as text, such as without its last line feed. Empty if it is no text. */
  readonly passphrases: string[];
}

/** Gives nothing for a wrong key. */
export type Attempt<T> = (key: Key) => Promise<T | undefined>;

interface HeldKey extends Key {
  path?: string;
  isUsed?: boolean;
}

/**
 * The file as an editor meant it, with no byte-order mark or final line break; then as it is; then without
 * stray blank lines, and at last without spaces at either end.
 */
function passphrasesIn(bytes: Buffer): string[] {
  const text = decodeText(bytes);
  if (/[\0\ufffd]/.test(text)) return [];
  const forms = [
    text.replace(/\r?\n$/, ''),
    ...(bytes.includes(0) ? [] : [bytes.toString()]),
    text.replace(/^\s*[\r\n]|[\r\n]\s*$/g, ''),
    text.trim(),
  ];
  return [...new Set(forms)];
}

async function readKeyFile(path: string): Promise<HeldKey> {
  const problem = (why: string): VdmountError =>
    new VdmountError('EINVAL', `cannot use the key file ${printable(path)}: ${why}`);
  const bytes = await buffer(createReadStream(systemdCredential(path) ?? path, { end: LONGEST_KEY })).catch(
    (error: unknown) => {
      throw problem(explain(error).reason);
    },
  );
  if (bytes.length === 0) throw problem('it is empty');
  if (bytes.length > LONGEST_KEY) throw problem(`it is longer than ${formatSize(LONGEST_KEY)}`);
  return { bytes, passphrases: passphrasesIn(bytes), path };
}

interface HeldKeys {
  files?: Promise<HeldKey[]>;
  typed: HeldKey[];
}

/** A key file may be a pipe, and nobody wants to be asked twice. So sessions with the same options share their keys. */
const keysOf = onceEach<SourceOptions, HeldKeys>(() => ({ typed: [] }));

export class Keys {
  readonly #context: SourceContext;
  readonly #held: HeldKeys;

  constructor(context: SourceContext) {
    this.#context = context;
    this.#held = keysOf(context.options);
  }

  get canAsk(): boolean {
    return this.#context.options.askKey !== undefined;
  }

  files(): Promise<HeldKey[]> {
    const paths = new Set([this.#context.options.keyFile ?? []].flat());
    return (this.#held.files ??= Promise.all([...paths].map(readKeyFile)));
  }

  /** Tries the key files, and what was typed before. */
  async tryKnown<T>(attempt: Attempt<T>): Promise<T | undefined> {
    return this.#tryEach([...(await this.files()), ...this.#held.typed], attempt);
  }

  /** Tries what was typed before, and then asks up to `times`. An empty or repeated answer gives up. */
  async ask<T>(what: string, attempt: Attempt<T>, times = 1): Promise<T | undefined> {
    const { askKey } = this.#context.options;
    let opened = await this.#tryEach(this.#held.typed, attempt);
    for (let last = ''; opened === undefined && askKey && times-- > 0;) {
      const answer = await askKey(what);
      if (answer === '' || answer === last) break;
      const key = { bytes: Buffer.from((last = answer)), passphrases: [answer] };
      opened = await this.#tryEach([key], attempt);
      if (opened !== undefined) this.#held.typed.push(key);
    }
    return opened;
  }

  /** For an image that is of no use without its key. `refusal` may know better why no key fits. */
  async open<T>(label: string, attempt: Attempt<T>, refusal?: () => string | undefined): Promise<T> {
    const files = await this.files();
    const opened = (await this.#tryEach(files, attempt)) ?? (await this.ask(label, attempt));
    if (opened !== undefined) return opened;
    if (files.length === 0 && !this.canAsk)
      throw new VdmountError('EACCES', 'it is encrypted: pass the passphrase with --key-file');
    const lines = files[0]?.passphrases[0]?.split(/\r\n?|\n/).length ?? 1;
    const hint =
      lines > 1 ? `; the key file has ${lines} lines, and all of them count as the passphrase` : '';
    throw new VdmountError('EACCES', refusal?.() ?? `the passphrase is wrong${hint}`);
  }

  /** Tries the key files that have opened nothing so far, since one volume may have several keys. */
  async tryUnused(attempt: Attempt<unknown>): Promise<void> {
    for (const key of await this.files()) if (!key.isUsed) await this.#tryEach([key], attempt);
  }

  /** The key files that have opened nothing. */
  async unused(): Promise<string[]> {
    return (await this.files()).filter(({ isUsed }) => !isUsed).map(({ path }) => path!);
  }

  async #tryEach<T>(keys: HeldKey[], attempt: Attempt<T>): Promise<T | undefined> {
    for (const key of keys) {
      this.#context.signal.throwIfAborted();
      const opened = await attempt(key);
      if (opened === undefined) continue;
      key.isUsed = true;
      privacyOf(this.#context).ownerOnly = true;
      return opened;
    }
    return undefined;
  }
}
