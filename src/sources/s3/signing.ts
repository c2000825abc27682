// Signature Version 4: the keys, and the store's clock, from which a signature may differ by only 15 minutes.
import aws4 from 'aws4';
import { timeOf, type Head, type Headers } from '../http/head.js';
import { perSession } from '../remote/shared.js';
import { invalid } from './profile.js';

export interface Keys {
  accessKeyId: string;
  secretAccessKey: string;
  sessionToken?: string;
  /** Of keys that a program or a service has issued. */
  expiration?: Date;
}

/** A smaller difference is not why a request was refused. */
const LEAST_SKEW_MS = 240_000;

/** The three come from one place, so that no mixture of two logins is sent. */
export function keysFrom(values: unknown[]): Keys | undefined {
  if (values.some((value) => value && (typeof value !== 'string' || /[^ -~]/.test(value))))
    throw invalid('the S3 keys are not plain ASCII');
  const [accessKeyId, secretAccessKey, sessionToken] = values as (string | undefined)[];
  if (!accessKeyId && !secretAccessKey) return undefined;
  if (!accessKeyId || !secretAccessKey) throw invalid('S3 needs both an access key ID and a secret key');
  return { accessKeyId, secretAccessKey, sessionToken };
}

export const clockOf = perSession(() => ({
  /** How far the store is ahead of this machine, in milliseconds. */
  skew: 0,
  now(): number {
    return Date.now() + this.skew;
  },
  setBy({ headers: { date } }: Head): void {
    if (Math.abs(timeOf(date) - this.now()) > LEAST_SKEW_MS) this.skew = timeOf(date) - Date.now();
  },
}));

export function signed(url: URL, own: Headers, region: string, time: number, keys?: Keys): Headers {
  if (!keys) return own;
  const headers = { ...own, 'X-Amz-Date': new Date(time).toISOString().replace(/[:-]|\.\d+/g, '') };
  return aws4.sign({ service: 's3', region, host: url.host, path: url.pathname, headers }, keys)
    .headers as Headers;
}
