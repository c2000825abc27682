// Where a bucket is: its endpoint, region and addressing, from the standard AWS variables and the profile.
import { isIP } from 'node:net';
import { unsupported } from '../../base/error.js';
import { printable } from '../../base/text.js';
import type { S3Location } from '../location.js';
import { hostOf } from '../remote/network.js';
import { expandHome, invalid, readProfile, variable, type Profile } from './profile.js';

export interface S3Settings {
  /** Absent for Amazon's own. */
  endpoint?: URL;
  region: string;
  virtualHost: boolean;
  /** Whether to use Amazon's endpoints that have IPv6 addresses too. */
  dualStack?: boolean;
  /** Whether to use Amazon's endpoints that are validated under FIPS 140. */
  fips?: boolean;
  /** A file of more authorities to trust. */
  caBundle?: string;
}

export const REGION = /^[\w-]{1,64}$/;
/** Amazon's domains other than amazonaws.com, by how the region's name starts. */
const DOMAINS: Record<string, string> = { cn: 'amazonaws.com.cn', eusc: 'amazonaws.eu' };

export function endpointOf({ settings, services }: Profile, service: 's3' | 'sts'): URL | undefined {
  const text =
    variable(`AWS_ENDPOINT_URL_${service.toUpperCase()}`) ??
    variable('AWS_ENDPOINT_URL') ??
    services[`${service}.endpoint_url`] ??
    settings.endpoint_url ??
    settings[`${service}.endpoint_url`];
  if (text === undefined) return undefined;
  if (/^https?:\/\//i.test(text) && URL.canParse(text)) return new URL(text);
  throw invalid(`the ${service.toUpperCase()} endpoint must be a URL that starts with https:// or http://`);
}

export function regionOf({ settings }: Profile): string {
  const region = variable('AWS_REGION') ?? variable('AWS_DEFAULT_REGION') ?? settings.region ?? 'us-east-1';
  if (!REGION.test(region)) throw invalid(`${printable(region)} is no S3 region`);
  return region === 'aws-global' ? 'us-east-1' : region;
}

export function caBundleOf({ settings }: Profile): string | undefined {
  return expandHome(variable('AWS_CA_BUNDLE') ?? settings.ca_bundle);
}

export async function readSettings(): Promise<S3Settings> {
  const profile = await readProfile();
  const { settings } = profile;
  const endpoint = endpointOf(profile, 's3');
  const dualStack =
    variable('AWS_USE_DUALSTACK_ENDPOINT') ??
    settings['s3.use_dualstack_endpoint'] ??
    settings.use_dualstack_endpoint;
  const fips = variable('AWS_USE_FIPS_ENDPOINT') ?? settings.use_fips_endpoint;
  const style = settings['s3.addressing_style'];
  return {
    endpoint,
    region: regionOf(profile),
    virtualHost: endpoint ? style === 'virtual' : style !== 'path',
    dualStack: dualStack?.toLowerCase() === 'true',
    fips: fips?.toLowerCase() === 'true',
    caBundle: caBundleOf(profile),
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

export function objectUrl({ bucket, key }: S3Location, settings: S3Settings): URL {
  const { endpoint, region, virtualHost, dualStack, fips } = settings;
  const domain = DOMAINS[/^(cn|eusc)-/.exec(region)?.[1] ?? ''] ?? 'amazonaws.com';
  const service = `${fips ? 's3-fips' : 's3'}${dualStack ? '.dualstack' : ''}`;
  const base = endpoint ?? new URL(`https://${service}.${region}.${domain}`);
  // A bucket with a dot would not match the server's wildcard certificate, and an address has no subdomains.
  const inHost = virtualHost && /^[a-z0-9][a-z0-9-]{0,62}(?<!-)$/.test(bucket) && !isIP(hostOf(base));
  const path = (inHost ? key : `${bucket}/${key}`).split('/').map(escaped).join('/');
  const host = inHost ? `${bucket}.${base.host}` : base.host;
  return new URL(`${base.protocol}//${host}${base.pathname.replace(/\/$/, '')}/${path}`);
}
