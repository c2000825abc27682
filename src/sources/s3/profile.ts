// The AWS CLI's files, ~/.aws/config and ~/.aws/credentials, and the profile that is chosen in them.
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { split } from 'shlex';
import { VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { linesOf, readSmallFile, systemdCredential } from '../remote/small-file.js';

/** A nested setting is named `parent.child`. */
type Section = Map<string, string>;

export interface Profile {
  name: string;
  /** Its sections in the two files, the one that counts most first. */
  sections: Section[];
  /** Those sections merged. */
  settings: Section;
  /** The `[services NAME]` section that it names. */
  services?: Section;
}

export const invalid = (reason: string): VdmountError => new VdmountError('EINVAL', reason);
export const variable = (name: string): string | undefined => process.env[name]?.trim() || undefined;
export const expandHome = (path?: string): string | undefined => path?.replace(/^~(?=\/)/, homedir());

/** Nothing if a quote is left open. */
export function shellWords(text: string): string[] | undefined {
  try {
    return split(text);
  } catch {
    return undefined;
  }
}

/** The CLI writes `[profile 'my lab']` for a name with a space. */
function unquoted(title: string): string {
  const words = shellWords(title);
  return words?.length === 2 ? words.join(' ') : title.replace(/\s+/, ' ');
}

/** AWS's dialect of INI, which general parsers misread: settings nest by indentation, and dots do not. */
export function parseSections(text: string, path: string): Map<string, Section> {
  const sections = new Map<string, Section>();
  let section: Section | undefined;
  let parent: { name: string; indent: number } | undefined;
  for (const [whole, number, indent] of linesOf(text)) {
    // A command may hold what would start a comment elsewhere.
    const line = /^credential_process\b/i.test(whole) ? whole : whole.replace(/(^|\s)[#;].*/, '').trim();
    const title = /^\[(.*)\]$/.exec(line)?.[1]?.trim();
    const [, key, value = ''] = /^([\w.-]+)\s*[=:]\s*(.*)$/.exec(line) ?? [];
    if (title !== undefined) {
      const name = /^(profile|services)\s/.test(title) ? unquoted(title) : title;
      sections.set(name, (section = sections.get(name) ?? new Map()));
      parent = undefined;
    } else if (key && section) {
      const name = key.toLowerCase();
      if (parent && indent <= parent.indent) parent = undefined;
      if (value) section.set(parent ? `${parent.name}.${name}` : name, value);
      else parent ??= { name, indent };
    } else if (line && indent === 0) {
      throw invalid(`${printable(path)}, line ${number}: expected [profile] or name = value`);
    }
  }
  return sections;
}

async function awsFile(name: string, variableName: string): Promise<Map<string, Section>> {
  const path =
    expandHome(variable(variableName)) ?? systemdCredential(`aws-${name}`) ?? join(homedir(), '.aws', name);
  return parseSections(existsSync(path) ? await readSmallFile(path) : '', path);
}

export async function readProfile(): Promise<Profile> {
  const name = variable('AWS_PROFILE') ?? variable('AWS_DEFAULT_PROFILE') ?? 'default';
  const config = await awsFile('config', 'AWS_CONFIG_FILE');
  const sections = [
    (await awsFile('credentials', 'AWS_SHARED_CREDENTIALS_FILE')).get(name),
    config.get(`profile ${name}`),
    name === 'default' ? config.get(name) : undefined,
  ].filter((section) => section !== undefined);
  if (name !== 'default' && sections.length === 0)
    throw invalid(`there is no AWS profile ${printable(name)}`);
  const settings = new Map([...sections].reverse().flatMap((section) => [...section]));
  return { name, sections, settings, services: config.get(`services ${settings.get('services')}`) };
}
