// Endpoint, region and keys, from the standard AWS variables and profile files and from nowhere else.
// The AWS SDK is not used because its search for keys ends at a metadata service.
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { unsupported, VdmountError } from '../../disk/error.js';
import { printable } from '../../disk/text.js';
import type { S3Location } from '../location.js';
import { linesOf, readSmallFile, systemdCredential } from '../remote/small-file.js';

export interface S3Settings {
  /** Absent for Amazon's own. */
  endpoint?: URL;
  region: string;
  /** Absent for a public bucket. */
  keys?: { accessKeyId: string; secretAccessKey: string; sessionToken?: string };
  virtualHost: boolean;
}

/** A nested setting is named `parent.child`. */
type Section = Map<string, string>;

export const REGION = /^[\w-]{1,64}$/;
const OTHER_LOGINS = ['role_arn', 'sso_session', 'sso_start_url', 'credential_process'];

const invalid = (reason: string): VdmountError => new VdmountError('EINVAL', reason);
const variable = (name: string): string | undefined => process.env[name]?.trim() || undefined;

/** AWS's dialect of INI, which general parsers misread: settings nest by indentation, and dots do not. */
async function readSections(path: string): Promise<Map<string, Section>> {
  const sections = new Map<string, Section>();
  let section: Section | undefined;
  let parent: { name: string; indent: number } | undefined;
  for (const [whole, number, indent] of linesOf(existsSync(path) ? await readSmallFile(path) : '')) {
    const line = whole.replace(/(^|\s)[#;].*/, '').trim();
    const title = /^\[(.*)\]$/.exec(line)?.[1]?.trim().replace(/\s+/, ' ');
    const [, key, value = ''] = /^([\w.-]+)\s*[=:]\s*(.*)$/.exec(line) ?? [];
    if (title !== undefined) {
      sections.set(title, (section = sections.get(title) ?? new Map()));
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

function awsFile(name: string, variableName: string): Promise<Map<string, Section>> {
  const path = variable(variableName)?.replace(/^~(?=\/)/, homedir());
  return readSections(path ?? systemdCredential(`aws-${name}`) ?? join(homedir(), '.aws', name));
}

/** The three come from one place, so that no mixture of two logins is sent. */
function keysFrom(lookUp: (name: string) => string | undefined): S3Settings['keys'] {
  const values = ['aws_access_key_id', 'aws_secret_access_key', 'aws_session_token'].map(lookUp);
  const [accessKeyId, secretAccessKey, sessionToken] = values;
  if (!accessKeyId && !secretAccessKey) return undefined;
  if (!accessKeyId || !secretAccessKey) throw invalid('S3 needs both an access key ID and a secret key');
  if (values.some((value) => /[^ -~]/.test(value ?? ''))) throw invalid('the S3 keys are not plain ASCII');
  return { accessKeyId, secretAccessKey, sessionToken };
}

function parseEndpoint(text: string): URL {
  if (/^https?:\/\//i.test(text) && URL.canParse(text)) return new URL(text);
  throw invalid('the S3 endpoint must be a URL that starts with https:// or http://');
}

export async function readSettings(): Promise<S3Settings> {
  const name = variable('AWS_PROFILE') ?? variable('AWS_DEFAULT_PROFILE') ?? 'default';
  const config = await awsFile('config', 'AWS_CONFIG_FILE');
  const sections = [
    name === 'default' ? config.get(name) : undefined,
    config.get(`profile ${name}`),
    (await awsFile('credentials', 'AWS_SHARED_CREDENTIALS_FILE')).get(name),
  ].filter((section) => section !== undefined);
  if (name !== 'default' && sections.length === 0)
    throw invalid(`there is no AWS profile ${printable(name)}`);
  const profile = new Map(sections.flatMap((section) => [...section]));

  let keys = keysFrom((key) => variable(key.toUpperCase()));
  for (const section of sections.reverse()) keys ??= keysFrom((key) => section.get(key));
  const login = OTHER_LOGINS.find((key) => profile.has(key));
  if (!keys && login) {
    throw unsupported(`the AWS profile uses ${login}; set its keys with: aws configure export-credentials`);
  }
  const region =
    variable('AWS_REGION') ?? variable('AWS_DEFAULT_REGION') ?? profile.get('region') ?? 'us-east-1';
  if (!REGION.test(region)) throw invalid(`${printable(region)} is no S3 region`);
  const endpoint =
    variable('AWS_ENDPOINT_URL_S3') ??
    variable('AWS_ENDPOINT_URL') ??
    config.get(`services ${profile.get('services')}`)?.get('s3.endpoint_url') ??
    profile.get('endpoint_url') ??
    profile.get('s3.endpoint_url');
  const style = profile.get('s3.addressing_style');
  return {
    endpoint: endpoint === undefined ? undefined : parseEndpoint(endpoint),
    region,
    keys,
    virtualHost: endpoint ? style === 'virtual' : style !== 'path',
  };
}

function escaped(part: string): string {
  // A URL would resolve these, and so lead out of the bucket.
  if (part === '.' || part === '..') throw unsupported('an S3 name may not hold . or .. between slashes');
  return encodeURIComponent(part).replace(
    /[!'()*]/g,
    (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`,
  );
}

export function objectUrl({ bucket, key }: S3Location, { endpoint, region, virtualHost }: S3Settings): URL {
  const base =
    endpoint ?? new URL(`https://s3.${region}.amazonaws.com${region.startsWith('cn-') ? '.cn' : ''}`);
  // A bucket with a dot would not match the server's wildcard certificate.
  const inHost = virtualHost && /^[a-z0-9][a-z0-9-]*$/.test(bucket);
  const path = (inHost ? key : `${bucket}/${key}`).split('/').map(escaped).join('/');
  const host = inHost ? `${bucket}.${base.host}` : base.host;
  return new URL(`${base.protocol}//${host}${base.pathname.replace(/\/$/, '')}/${path}`);
}
