// The AWS CLI's files, ~/.aws/config and ~/.aws/credentials, as the AWS SDK parses them.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { unescape } from 'node:querystring';
import { VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { homeFolder } from '../../base/folders.js';
import { readSmallFile, systemdCredential } from '../remote/small-file.js';

/** A nested setting is named `parent.child`. */
export type Section = Partial<Record<string, string>>;

export interface Profile {
  name: string;
  /** Its sections in the two files, and both merged. */
  credentials: Section;
  config: Section;
  settings: Section;
  /** The `[services NAME]` section that it names. */
  services: Section;
}

/** The names under which the SDK finds the files' text. By itself it would take an unreadable file for an empty one. */
export const SDK_FILES = { filepath: 'vdmount:credentials', configFilepath: 'vdmount:config' };

export const invalid = (reason: string): VdmountError => new VdmountError('EINVAL', reason);
export const variable = (name: string): string | undefined => process.env[name]?.trim() || undefined;
export const expandHome = (path?: string): string | undefined => path?.replace(/^~(?=\/)/, homeFolder);

/** Respells what only the CLI reads. The SDK would miss a title, and give the keys below it to the profile above. */
function inSdkSpelling(text: string): string {
  return text
    .replace(/^[ \t]*\[([^\]\n]*)\].*/gm, (_, title: string) => `[${title.trim()}]`)
    .replace(/^\[(profile|services|sso-session)[ \t]+(['"]?)(\S.*)\2\]$/gm, '[$1.$3]')
    .replace(/^([ \t]*[\w.-]+)[ \t]*[=:]/gm, (_, name: string) => `${name.toLowerCase()}=`)
    .replace(/^([ \t]*credential_process=)(.*)/gm, (_, name, command) => name + encodeURIComponent(command));
}

/** The profile's `credential_process`, which was escaped since it may hold what starts a comment elsewhere. */
export function commandOf({ settings }: Profile): string | undefined {
  return unescape(settings.credential_process ?? '').trim() || undefined;
}

async function textOf(name: string, variableName: string): Promise<string> {
  const path =
    expandHome(variable(variableName)) ??
    systemdCredential(`aws-${name}`) ??
    join(homeFolder(), '.aws', name);
  return existsSync(path) ? inSdkSpelling(await readSmallFile(path)) : '';
}

/** Loads the SDK's base, which must come before any other part of it. */
export async function loadSdk(): Promise<typeof import('@smithy/core/config')> {
  // Where there is no HOME, this variable keeps it from asking for a passwd line, which may be missing too.
  if (!process.env.HOME) process.env.USERPROFILE ||= homeFolder();
  // That warning is about later versions of the SDK, which users cannot choose.
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
  return import('@smithy/core/config');
}

async function readFiles(): Promise<
  Partial<Record<'configFile' | 'credentialsFile', Record<string, Section>>>
> {
  const config = await textOf('config', 'AWS_CONFIG_FILE');
  const credentials = await textOf('credentials', 'AWS_SHARED_CREDENTIALS_FILE');
  if (!config && !credentials) return {};
  const { externalDataInterceptor, loadSharedConfigFiles } = await loadSdk();
  externalDataInterceptor.interceptFile(SDK_FILES.configFilepath, config);
  externalDataInterceptor.interceptFile(SDK_FILES.filepath, credentials);
  return loadSharedConfigFiles(SDK_FILES);
}

export async function readProfile(
  name = variable('AWS_PROFILE') ?? variable('AWS_DEFAULT_PROFILE') ?? 'default',
): Promise<Profile> {
  const { configFile = {}, credentialsFile = {} } = await readFiles();
  const [config = {}, credentials = {}] = [configFile[name], credentialsFile[name]];
  const settings = { ...config, ...credentials };
  if (name !== 'default' && Object.keys(settings).length === 0)
    throw invalid(`there is no AWS profile ${printable(name)}, or it is empty`);
  return { name, config, credentials, settings, services: configFile[`services.${settings.services}`] ?? {} };
}
