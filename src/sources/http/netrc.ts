// ~/.netrc, the file of logins that curl, wget and git read.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { homeFolder } from '../../base/folders.js';
import { readSmallFile } from '../remote/small-file.js';

/** By host name, in the file's order. The `default` entry is under the empty name. */
export type Logins = Map<string, { login: string; password: string }[]>;

/** A word, or a string in double quotes with backslash escapes. */
const WORD = /"((?:[^"\\]|\\.)*)"|\S+/g;
const ESCAPES: Record<string, string> = { n: '\n', r: '\r', t: '\t' };
const TAKES_VALUE = ['machine', 'login', 'password', 'account'];

/** Each keyword with its value, without comments and macros. */
function* settingsOf(text: string): Iterable<[keyword: string, value: string]> {
  let keyword: string | undefined;
  let inMacro = false;
  for (const line of text.split(/\r\n?|\n/)) {
    // A macro ends at an empty line.
    inMacro &&= line.trim() !== '';
    for (const [word, quoted] of inMacro ? [] : line.matchAll(WORD)) {
      if (keyword) {
        yield [keyword, quoted?.replace(/\\(.)/g, (_, letter: string) => ESCAPES[letter] ?? letter) ?? word];
        keyword = undefined;
        continue;
      }
      const name = word.toLowerCase();
      inMacro = name === 'macdef';
      if (inMacro || name.startsWith('#')) break;
      if (name === 'default') yield ['machine', ''];
      else if (TAKES_VALUE.includes(name)) keyword = name;
    }
  }
}

/** What is not understood is passed over, since the file is not ours alone. */
export function parseNetrc(text: string): Logins {
  const entries: Record<string, string>[] = [];
  for (const [keyword, value] of settingsOf(text)) {
    if (keyword === 'machine') entries.push({ machine: value.toLowerCase() });
    else Object.assign(entries.at(-1) ?? {}, { [keyword]: value });
  }
  const logins: Logins = new Map();
  for (const { machine = '', login = '', password = '' } of entries) {
    if (!login && !password) continue;
    if (!logins.has(machine)) logins.set(machine, []);
    logins.get(machine)!.push({ login, password });
  }
  return logins;
}

/** `USER:PASSWORD` from the host's first entry, or from the first that fits `user`. */
export function loginFor(logins: Logins, host: string, user?: string): string | undefined {
  const found = logins.get(host)?.find(({ login }) => !user || !login || login === user);
  return found && `${user || found.login}:${found.password}`;
}

export async function readNetrc(): Promise<Logins> {
  const path = process.env.NETRC || join(homeFolder(), '.netrc');
  return parseNetrc(existsSync(path) ? await readSmallFile(path) : '');
}
